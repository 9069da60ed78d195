import numpy as np
import pytest
from scipy import ndimage

from xlmm import sim
from xlmm.datasets import meld_field


@pytest.mark.parametrize("size", [35, 100])
@pytest.mark.parametrize(
    ("pattern", "clusters"),
    [
        ("central", [100]),
        ("split", [25] * 4),
        ("dispersed", [4] * 25),
        (10, [2] + [4] * 22 + [10]),
        (92, [4, 4, 92]),
    ],
)
def test_patterns(pattern, clusters, size):
    effect = sim.truth(meld_field(pattern=pattern, size=size, n_trials=2))["effect"].sel(term="condition")
    labels, _ = ndimage.label(effect)
    assert sorted(np.bincount(labels.ravel())[1:]) == clusters


def test_the_signal_follows_the_papers_model():
    field = meld_field(slope=0.7, size=35, n_subjects=30, n_trials=100)
    mask = sim.truth(field)["effect"].sel(term="condition")
    inside = field.where(mask).mean(["channel", "time"]).to_dataframe()
    inside["rest"] = inside["signal"] - 0.7 * (inside["condition"] == "b")
    items = inside.groupby("item")["rest"].transform("mean")
    assert items.std() == pytest.approx(1, abs=0.2)
    assert (inside["rest"] - items).std() == pytest.approx(np.sqrt(0.1**2 + 0.05**2 + 0.1**2), rel=0.2)
    assert field.values[:, ~mask.values].std() == pytest.approx(1, abs=0.01)
    assert not inside.duplicated(["subject", "item"]).any()


def test_items_between_conditions():
    field = meld_field(size=35, between_items=True)
    assert (field[:, 0, 0].to_dataframe().groupby("item")["condition"].nunique() == 1).all()


@pytest.mark.parametrize("arguments", [{"pattern": "ring"}, {"pattern": 0.1}, {"size": 20}, {"slope_sd": -1}])
def test_bad_arguments(arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        meld_field(**arguments)

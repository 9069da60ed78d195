import numpy as np
import pytest

import xlmm


def test_design_is_three_blocks_of_the_same_images():
    trials = xlmm.datasets.broadband(1).isel(channel=0, time=0).to_dataframe()
    assert (trials.groupby(["block", "category"]).size() == 50).all()
    assert (trials.groupby("image")["category"].nunique() == 1).all()
    assert ((trials["novelty"] == "novel") == (trials["block"] == 1)).all()


def test_effects_have_the_stated_height_latency_and_width():
    null = xlmm.datasets.broadband(2, category=0, novelty=0, category_latency=[0.25, 0.3])
    power = xlmm.datasets.broadband(2, category=[3, -1], novelty=0, category_latency=[0.25, 0.3])
    means = (power - null.values).groupby("category").mean()
    effect = abs(means.sel(category="house") - means.sel(category="face"))
    np.testing.assert_allclose(effect.max("time"), [3, 1], rtol=1e-4)
    np.testing.assert_allclose(effect.idxmax("time"), [0.25, 0.3])
    above = (effect > effect.max("time") / 2).sum("time") / 1000
    np.testing.assert_allclose(above, power["category_width"], atol=0.0015)


def test_noise_follows_table_2():
    power = xlmm.datasets.broadband(100, category=0, novelty=0, sfreq=50)
    spread = np.sqrt(power.var("trial", ddof=1).mean("channel"))
    np.testing.assert_allclose(spread.sel(time=[-0.1, 0.24, 0.56]), [0.05, np.hypot(2.75, 0.5), 0.5], rtol=0.02)
    assert float(power.sel(time=0.24).mean()) == pytest.approx(1.5, abs=0.05)


def test_a_size_is_needed_for_each_channel():
    with pytest.raises(ValueError, match="one a channel"):
        xlmm.datasets.broadband(3, category=[1, 2])

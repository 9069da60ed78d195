import numpy as np
import pytest

from tests.designs import crossed

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")


@pytest.fixture(scope="module")
def result():
    data = crossed(0, {"channel": 3, "frequency": 2, "time": 8}, slope=0, effect=0).assign_coords(channel=list("ABC"))
    effect = np.zeros(data.shape[1:])
    effect[:2, 0, 1:3], effect[1, 0, 2], effect[0, 0, 3], effect[2, :, 1] = 8, 40, -8, 8
    data += (data["a"] == "a2").values[:, None, None, None] * effect
    return data.lmm.test("~ a + (1|subject)", correction="max", adjacency={"channel": {"A": ["B"], "B": [], "C": []}})


def test_regions_follow_the_adjacency_and_never_mix_signs(result):
    table = result.lmm.clusters(alpha=0.003)
    assert table[["sign", "channels", "start", "end", "frequency_end", "size"]].values.tolist() == [
        [1, ["A", "B"], 0.1, 0.2, 0.0, 4],
        [1, ["C"], 0.1, 0.1, 0.1, 2],
        [-1, ["A"], 0.3, 0.3, 0.0, 1],
    ]
    assert table.loc[0, ["peak_channel", "peak_time", "peak_stat"]].tolist() == ["B", 0.2, result["stat"].max()]
    assert (table["p"] == 2 / 1024).all()


def test_subsets_and_empty_tables(result):
    assert result.sel(term="a", channel=["C", "A"]).lmm.clusters(0.003)["size"].tolist() == [2, 2, 1]
    assert result.sel(channel="B", frequency=0, time=0.2).lmm.clusters()["size"].tolist() == [1]
    assert list(result.lmm.clusters(1e-6).columns) == list(result.lmm.clusters().columns)
    with pytest.raises(ValueError, match="alpha=5"):
        result.lmm.clusters(5)

"""The explorer and the report."""

import base64
import io
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from ipywidgets import Image

import xlmm


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.links, self.text = set(), [], []
        self.feed(html)

    def handle_starttag(self, tag, attrs):
        self.tags.add(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.text.append(data)


def pictures(widget):
    if isinstance(widget, Image):
        return [bytes(widget.value)]
    return [picture for child in getattr(widget, "children", ()) for picture in pictures(child)]


def pixels(picture):
    return plt.imread(io.BytesIO(picture))


@pytest.mark.parametrize("name", ["result", "fit", "spectral"])
def test_every_control_redraws_and_leaves_nothing_behind(name, request):
    ds = request.getfixturevalue(name)
    explorer = ds.lmm.explore()
    changes = [(explorer.alpha, 0.3), (explorer.term, "group")]
    changes += [(control, 0 if control.value else 1) for control in explorer.places.values()]
    for control, value in changes:
        before = pictures(explorer)
        control.value = value
        assert pictures(explorer) != before
    place = {dim: ds[dim].values[control.value] for dim, control in explorer.places.items()}
    fresh = ds.lmm.explore("group", alpha=0.3, **place)
    for reached, drawn in zip(pictures(explorer), pictures(fresh), strict=True):
        np.testing.assert_array_equal(pixels(reached), pixels(drawn))
    assert not plt.get_fignums()


def test_a_region_leads_to_its_peak_and_its_table(spectral):
    explorer = spectral.lmm.explore("group", time=0, frequency=32)
    table = spectral.lmm.clusters()
    assert len(explorer.regions.options) == 1 + len(table) > 1
    explorer.regions.index = 1
    row = table.iloc[0]
    place = {dim: spectral[dim].values[control.value] for dim, control in explorer.places.items()}
    assert explorer.term.value == row["term"] and place == {dim: row[f"peak_{dim}"] for dim in place}
    cells, there = Page(explorer.table.value).text, spectral.sel(place)
    for name in "stat", "p", "beta", "se", "sd":
        assert all(f"{value:.4g}" in cells for value in there[name].values)
    explorer.places["time"].value = 0
    explorer.regions.index = 1
    assert spectral["time"][explorer.places["time"].value] == row["peak_time"]
    explorer.alpha.value = 0.001
    assert len(explorer.regions.options) == 1


def test_the_report_stands_alone(result, tmp_path):
    path = result.lmm.report(tmp_path / "new" / "report.html")
    page = Page(path.read_text(encoding="utf-8"))
    assert len(page.links) == 3 and not page.tags & {"script", "link"} and not plt.get_fignums()
    for link in page.links:
        assert pixels(base64.b64decode(link.removeprefix("data:image/png;base64,"))).std() > 0.05
    assert all(paragraph in page.text for paragraph in result.lmm.summary().split("\n\n"))
    assert ", ".join(result.lmm.clusters()["channels"].iloc[0]) in page.text
    with pytest.raises(ValueError, match="is a folder"):
        result.lmm.report(tmp_path)


def test_labels_stay_text(eeg, tmp_path):
    channel, level, name = "<script>$\\x$", "<u>$\\y$", "<i>&amp;"
    data = eeg.sel(channel=["Cz", "Pz"]).assign_coords(channel=["Cz", channel]).assign_attrs(units="<s>$\\z$")
    data = data.assign_coords({name: ("trial", np.where(data["condition"] == "related", "0", level))})
    result = data.lmm.test(f"~ `{name}` + (1|subject)", n_resamples=99, seed=1)
    written = xlmm.plot.report(result, tmp_path / "r.html").read_text(encoding="utf-8")
    for html in written, result.lmm.explore(channel=channel).table.value:
        page = Page(html)
        assert not page.tags & {"script", "u", "i", "s"}
        assert name in page.text and channel in "".join(page.text)

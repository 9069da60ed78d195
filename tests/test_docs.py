"""The manual's `python` blocks run, and its links lead somewhere."""

import re
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest
import xarray as xr

import xlmm

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"```python\n(.*?)```", re.S)


@pytest.fixture(scope="module")
def names():
    """What a page may take for granted."""
    eeg, formula = xlmm.datasets.crossed_erp(n_channels=64, sfreq=20), "~ condition + group + (1|subject) + (1|item)"
    power = eeg.drop_vars("frequency") ** 2 * xr.DataArray([1.0, 0.5], {"frequency": [4.0, 8.0]})
    result = eeg.lmm.test(formula, n_resamples=99, seed=1)
    return {
        "xlmm": xlmm,
        "xr": xr,
        "np": np,
        "plt": plt,
        "eeg": eeg,
        "formula": formula,
        "power": power,
        "result": result,
    }


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if BLOCK.search(page.read_text("utf-8"))], ids=lambda p: p.name
)
def test_examples_run(page, names, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    plt.switch_backend("agg")
    scope = dict(names)
    for block in BLOCK.findall(page.read_text("utf-8")):
        exec(compile(block, page.name, "exec"), scope)
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links(page):
    prose = re.sub(r"```.*?```|`[^`\n]*`", "", page.read_text("utf-8"), flags=re.S)
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text("utf-8"), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

"""The public surface, which every later release keeps.

After adding to it, record it again with `python -m tests.test_public`.
"""

import inspect
import subprocess
import sys
from pathlib import Path

import pytest
import xarray as xr

import xlmm

RECORD = Path(__file__).with_name("public_signatures.txt")


def public():
    """Each public name and what it stands for."""
    found = {}
    for module in (xlmm, xlmm.sim, xlmm.datasets, xlmm.plot):
        found |= {f"{module.__name__}.{name}": getattr(module, name) for name in module.__all__}
    others = (Warning, xr.DataArray.lmm, xr.Dataset.lmm)
    classes = {name: value for name, value in found.items() if inspect.isclass(value) and not issubclass(value, others)}
    for owner, value in {**classes, "DataArray.lmm": xr.DataArray.lmm, "Dataset.lmm": xr.Dataset.lmm}.items():
        members = {name: getattr(value, name) for name in dir(value) if not name.startswith("_")}
        found |= {f"{owner}.{name}": member for name, member in members.items() if callable(member)}
    return found


def describe(name, value):
    if not callable(value) or (inspect.isclass(value) and issubclass(value, Warning)):
        return name
    parameters = [p.replace(annotation=p.empty) for p in inspect.signature(value).parameters.values()]
    return f"{name}{inspect.Signature(parameters)}"


def test_signatures_are_the_recorded_ones():
    assert sorted(describe(*item) for item in public().items()) == RECORD.read_text("utf-8").splitlines()


@pytest.mark.parametrize("name", [name for name, value in public().items() if callable(value) and name.count(".") < 3])
def test_everything_public_has_an_example(name):
    assert ">>> " in public()[name].__doc__


def test_importing_loads_nothing_heavy():
    code = "import sys, xarray; before = set(sys.modules); import xlmm; print(*set(sys.modules) - before)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert "xlmm" in loaded
    assert not {"numba", "dask", "scipy", "matplotlib", "formulaic", "statsmodels", "mne", "ipywidgets"} & set(loaded)


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(describe(*item) for item in public().items())), "utf-8")

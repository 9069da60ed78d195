"""The public surface, which every later release keeps.

After adding to it, record it again with `python -m tests.test_public`.
"""

import ast
import inspect
import re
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


def arguments(line):
    """A recorded signature's positional names in order, and the default of every name."""
    given = ast.parse(f"def f{re.sub('<.*?>', '...', line[line.index('(') :])}: ...").body[0].args
    names = [argument.arg for argument in given.args]
    defaults = dict.fromkeys(names) | dict(zip(names[::-1], map(ast.unparse, given.defaults[::-1])))
    defaults |= {a.arg: default and ast.unparse(default) for a, default in zip(given.kwonlyargs, given.kw_defaults)}
    return names, defaults | ({"**": ""} if given.kwarg else {})


def test_every_call_of_the_first_release_still_means_the_same():
    now = {name: describe(name, value) for name, value in public().items()}
    for line in (RECORD.parent / "format_1/signatures.txt").read_text("utf-8").splitlines():
        current = now[line.partition("(")[0]]
        if line != current:
            (old_names, old), (names, new) = arguments(line), arguments(current)
            assert names[: len(old_names)] == old_names, current
            assert all(name in new and default in (None, new[name]) for name, default in old.items()), current
            assert all(new[name] is not None for name in new.keys() - old.keys()), current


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

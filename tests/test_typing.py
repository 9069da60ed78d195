"""A type checker sees through the lazy imports and the accessors."""

import os
import re
import subprocess
import sys
from pathlib import Path

import xarray as xr

import xlmm

# Only xlmm and xarray's classes are read, which takes a tenth of the time.
CONFIG = """
[mypy]
plugins = xlmm.mypy
mypy_path = libraries
no_site_packages = True
ignore_missing_imports = True
follow_imports = silent
cache_dir = {nowhere}
[mypy-xarray.*]
follow_imports = skip
[mypy-xlmm.*,xarray,xarray.core.common,xarray.core.dataarray,xarray.core.dataset]
follow_imports = silent
ignore_errors = True
"""
SCRIPT = """
import xarray as xr
import xlmm

eeg = xlmm.datasets.crossed_erp(n_channels=4)
fit: xr.Dataset = eeg.lmm.fit("~ condition", reml=False)
null = xlmm.permute(eeg, fit, seed=1)
one: xr.Dataset = null.lmm.correct("max")
several: dict[str, xr.Dataset] = null.lmm.correct(["max", "fdr"])
paragraph: str = one.lmm.summary()
xlmm.fit(eeg)  # call-arg
xlmm.fitt  # attr-defined
xlmm.datasets.crossed_erp(n_channel=4)  # call-arg
xlmm.sim.hanning(no_such=1)  # call-arg
xlmm.plot.raster(one, alpha="5%")  # arg-type
eeg.lmm.fit("~ condition", remll=True)  # call-arg
eeg.lmm.permute(fit, n_resamples="many")  # arg-type
number: int = one.lmm.summary()  # assignment
"""


def test_mypy_finds_the_mistakes_in_a_script_and_knows_every_signature(tmp_path):
    modules = (xlmm, xlmm.sim, xlmm.datasets, xlmm.plot)
    names = [f"{m.__name__}.{name}" for m in modules for name in m.__all__ if callable(getattr(m, name))]
    for value, accessor in (("eeg", xr.DataArray.lmm), ("fit", xr.Dataset.lmm)):
        names += [f"{value}.lmm.{name}" for name in vars(accessor) if not name.startswith("_")]
    names = [name for name in names if not name.endswith("Warning")]
    (tmp_path / "script.py").write_text(SCRIPT + "".join(f"reveal_type({name})\n" for name in names))
    (tmp_path / "mypy.ini").write_text(CONFIG.format(nowhere=os.devnull))
    (tmp_path / "libraries").mkdir()
    for package in (xlmm, xr):
        (tmp_path / "libraries" / package.__name__).symlink_to(Path(package.__file__).parent)
    ran = subprocess.run([sys.executable, "-m", "mypy", "script.py"], cwd=tmp_path, capture_output=True, text=True)
    found = {(int(n), code) for n, code in re.findall(r"script.py:(\d+): error: .*\[([\w-]+)\]", ran.stdout)}
    lines = enumerate(SCRIPT.splitlines(), 1)
    assert found == {(n, line.split("# ")[1]) for n, line in lines if "# " in line}, ran.stdout + ran.stderr
    revealed = re.findall(r'Revealed type is "(.*)"', ran.stdout)
    assert len(revealed) == len(names)
    assert not [name for name, seen in zip(names, revealed) if not seen.startswith(("def (", "Overload("))]

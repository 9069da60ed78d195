"""What tests need from outside the project. Without it they skip, and in CI they fail."""

import os
import shutil
import subprocess
from functools import cache
from pathlib import Path

import pytest
import xarray as xr

SHARED = Path(os.environ.get("XLMM_SHARED", Path(__file__).resolve().parents[2] / "shared"))


def require(present, what):
    if not present:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"needs {what}")


def shared(name):
    require((SHARED / name).exists(), f"the reference file {name}")
    return SHARED / name


def recording(name):
    return xr.load_dataarray(shared(f"data/{name}.nc"))


@cache
def _has_r(packages):
    if shutil.which("Rscript") is None:
        return False
    probe = ";".join(f'stopifnot(nzchar(system.file(package="{name}")))' for name in packages)
    return subprocess.run(["Rscript", "-e", probe], capture_output=True).returncode == 0


def require_r(*more):
    packages = ("lmerTest", "jsonlite", *more)
    require(_has_r(packages), f"R with {', '.join(packages)}")

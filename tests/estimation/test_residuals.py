import json
import subprocess

import dask
import numpy as np
import pytest
import xarray as xr
from statsmodels.stats.outliers_influence import variance_inflation_factor

from tests.designs import crossed
from tests.support import require_r
from xlmm._estimation.inflation import inflation

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
RIGHT = "~ a + offset(x / 4) + (1 + a|subject) + (1|item)"
SCRIPT = f"""
suppressMessages(library(lme4)); d <- read.csv(commandArgs(TRUE)[1])
exact <- glmerControl("bobyqa", tolPwrss = 1e-12, optCtrl = list(rhoend = 1e-9), calc.derivs = FALSE)
g <- lmer(y {RIGHT}, d, control = lmerControl("bobyqa", optCtrl = list(rhoend = 1e-9)))
b <- glmer(cbind(k, n - k) {RIGHT}, d, binomial, control = exact)
p <- glmer(k {RIGHT}, d, poisson, control = exact)
cat(jsonlite::toJSON(digits = 12, list(
  gaussian = list(response = resid(g), pearson = resid(g, scaled = TRUE)),
  binomial = list(response = resid(b, "response") * d$n, pearson = resid(b, "pearson")),
  poisson = list(response = resid(p, "response"), pearson = resid(p, "pearson")))))
"""


def test_against_lme4(tmp_path):
    require_r()
    data, rng = crossed(5, {}, slope=1), np.random.default_rng(0)
    totals = rng.integers(5, 12, len(data))
    counts = data.copy(data=rng.binomial(totals, 1 / (1 + np.exp(-data))))
    data.to_dataframe("y").assign(k=counts, n=totals).to_csv(tmp_path / "d.csv")
    (tmp_path / "residuals.R").write_text(SCRIPT)
    ran = subprocess.run(["Rscript", "residuals.R", "d.csv"], cwd=tmp_path, capture_output=True, text=True, check=True)
    for family, kinds in json.loads(ran.stdout).items():
        y = data if family == "gaussian" else counts
        fit = y.lmm.fit(RIGHT, family=family, totals=totals if family == "binomial" else None)
        for kind, expected in kinds.items():
            np.testing.assert_allclose(
                y.lmm.residuals(fit, kind=kind), expected, rtol=0, atol=3e-7 if family == "gaussian" else 1e-4
            )


def test_they_are_shaped_like_the_data_and_missing_where_there_is_no_fit():
    data = crossed(0, {"channel": 2, "time": 3}).astype("f4").assign_attrs(units="uV").transpose("time", ...).copy()
    data[0, :, 0], data[1, 5, 1] = 2, np.nan
    data = data.assign_coords(x=data["x"].where(np.arange(data.sizes["trial"]) != 3))
    fit = data.lmm.fit(RIGHT)
    left = data.lmm.residuals(fit)
    assert (left.dims, left.dtype, left.attrs["units"]) == (data.dims, data.dtype, "uV")
    xr.testing.assert_equal(left.isnull(), data.isnull() | data["x"].isnull() | (fit["status"] > 1))
    lazy = data.chunk(time=1).lmm.residuals(fit)
    assert dask.is_dask_collection(lazy)
    xr.testing.assert_identical(lazy.compute(), left)
    with pytest.raises(ValueError, match="other values"):
        (data + 1).lmm.residuals(fit)
    with pytest.raises(ValueError, match="kind='deviance'"):
        data.lmm.residuals(fit, kind="deviance")


def test_inflation_is_statsmodels_for_least_squares_whatever_the_coding():
    data = crossed(0, {"time": 2})
    data = data.assign_coords(z=data["x"] + 0.3 * data["session"] + (data["a"] == "a2"))
    a, group = np.where(data["a"] == "a2", 1, -1), np.where(data["group"] == "g2", 1, -1)
    x = np.column_stack([np.ones(len(a)), data["x"], data["z"], a, group, a * group])
    found = inflation(data.lmm.fit("~ x + z + a * group"))
    np.testing.assert_allclose(found[:, 1], [variance_inflation_factor(x, j) for j in range(1, 6)])
    assert inflation(data.lmm.fit("~ x")) is None

"""The Gaussian fits that lme4 and lmerTest gave on public data."""

import json
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xlmm
from tests.support import SHARED, recording, shared

pytestmark = pytest.mark.filterwarnings("ignore::xlmm.ConvergenceWarning")
_PATH = SHARED / "reference/lme4.json"
CASES = [c for c in json.loads(_PATH.read_text()) if "family" not in c] if _PATH.exists() else [None]


def case_data(case):
    if case["file"].endswith(".nc"):
        data = recording(case["file"].removesuffix(".nc")).isel(time=case["time_index"])
        return data.sel(channel=case["channel"]) if "channel" in case else data
    table = pd.read_csv(shared(f"data/{case['file']}"))
    outcome = table.pop(case["formula"].split("~")[0].strip())
    return xr.DataArray(outcome.to_numpy(), dims="trial", coords={n: ("trial", c.to_numpy()) for n, c in table.items()})


def r_name(coef):
    return "(Intercept)" if coef == "Intercept" else re.sub(r"\[(?:T\.)?(.*?)\]", r"\1", coef)


@pytest.mark.parametrize("case", CASES, ids=lambda c: c and f"{c['file']} {c['formula']} {c.get('time_index', '')}")
def test_agrees_with_lmertest(case):
    shared("reference/lme4.json")
    fit = xlmm.fit(case_data(case), case["formula"], reml=case.get("reml", True))
    assert fit["converged"] and fit["n_obs"] == case["n_obs"]
    assert case["loglik"] - 1e-4 < fit["loglik"] < case["loglik"] + 1e-3
    assert fit["singular"] == case["singular"]
    assert fit["sigma"] == pytest.approx(case["sigma"], rel=1e-4)
    coefs = pd.DataFrame(case["coef"]).T.loc[[r_name(name) for name in fit["coef"].values]]
    assert len(coefs) == len(case["coef"])
    np.testing.assert_array_less(np.abs(fit["beta"].values - coefs["beta"]), 1e-5 * coefs["se"])
    np.testing.assert_allclose(fit["se"], coefs["se"], rtol=5e-5)
    np.testing.assert_allclose(fit["df"], coefs["df"], rtol=3e-3)
    for term, expected in case.get("term", {}).items():
        for name in ("F", "df_num", "df_den"):
            assert fit[name].sel(term=term) == pytest.approx(expected[name], rel=3e-3)
        assert np.log(fit["p_term"].sel(term=term)) == pytest.approx(np.log(expected["p"]), rel=3e-3)
    sds = sorted(row["sdcor"] for row in case["random"] if not row.get("var2"))
    np.testing.assert_allclose(np.sort(fit["sd"]), sds, rtol=4e-4, atol=2e-5 * case["sigma"])

"""Compare single features of a fit with lmerTest's fits of their own tables."""

import json
import subprocess
from pathlib import Path

import numpy as np

from tests.support import require_r


def assert_like_lmer(folder, cases):
    """Each case is the data at one feature, and our fit there. A coordinate `w` holds any weights."""
    require_r()
    described = []
    for i, (data, fit) in enumerate(cases):
        table = data.astype(float).to_dataframe("y")
        table.assign(w=table.get("w", 1)).query("w > 0").to_csv(folder / f"{i}.csv", float_format="%.17g")
        formula = f"y {fit.attrs['formula']}"
        described.append({"csv": str(folder / f"{i}.csv"), "formula": formula, "reml": bool(fit.attrs["reml"])})
    (folder / "cases.json").write_text(json.dumps(described))
    command = ["Rscript", Path(__file__).with_name("lmer_at.R"), folder / "cases.json"]
    answers = json.loads(subprocess.run(command, capture_output=True, text=True, check=True).stdout)
    for (_, fit), lme4 in zip(cases, answers, strict=True):
        fit, case = fit.dropna("coef", subset=["beta"]), fit.attrs["formula"]
        np.testing.assert_allclose(fit["loglik"], lme4["loglik"], rtol=0, atol=1e-6, err_msg=case)
        np.testing.assert_array_less(np.abs(fit["beta"].values - lme4["beta"]), 3e-6 * np.array(lme4["se"]), case)
        for name, tolerance in (("se", 5e-6), ("sigma", 5e-8), ("df", 1e-4)):
            np.testing.assert_allclose(fit[name], lme4[name], rtol=tolerance, err_msg=f"{name} of {case}")
        sd = np.sort(fit["sd"].dropna("random"))
        np.testing.assert_allclose(sd, np.sort(lme4["sd"]), rtol=2e-6, atol=2e-6 * lme4["sigma"], err_msg=case)

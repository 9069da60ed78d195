"""Other programs that fit one feature at a time. Each returns its CPU seconds and the log-likelihoods."""

import subprocess
import tempfile
import time
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

_LMER = """
suppressMessages(library(lme4))
arguments <- commandArgs(TRUE)
control <- lmerControl(calc.derivs = FALSE, check.conv.singular = "ignore")
for (path in arguments[-1]) {
  trials <- read.csv(path)
  spent <- system.time(fit <- lmer(as.formula(arguments[1]), trials, control = control))
  cat(sum(spent[1:2]), format(logLik(fit), digits = 15), "\\n")
}
"""


def table(data: xr.DataArray, feature: int) -> pd.DataFrame:
    """The trials that have a value at this feature."""
    columns = {name: values.values for name, values in data.coords.items() if values.dims == ("trial",)}
    frame = pd.DataFrame(columns | {"y": data.values.reshape(len(data), -1)[:, feature].astype(float)}).dropna()
    return frame.assign(**{name: pd.Categorical(frame[name].astype(str)) for name in ("subject", "item")})


def glmm(tables: Sequence[pd.DataFrame], formula: str) -> tuple[float, np.ndarray]:
    import glmm

    start = time.process_time()
    loglik = np.array([glmm.fit(one, f"y {formula}").loglik for one in tables])
    return time.process_time() - start, loglik


def lme4(tables: Sequence[pd.DataFrame], formula: str) -> tuple[float, np.ndarray]:
    """Without the derivatives that lme4 only takes to check its convergence."""
    with tempfile.TemporaryDirectory() as folder:
        script, paths = Path(folder, "lmer.R"), [Path(folder, f"{i}.csv") for i in range(len(tables))]
        script.write_text(_LMER)
        for one, path in zip(tables, paths):
            one.to_csv(path, index=False)
        run = subprocess.run(["Rscript", script, f"y {formula}", *paths], check=True, capture_output=True, text=True)
    spent, loglik = np.array([line.split() for line in run.stdout.splitlines()], float).T
    return float(spent.sum()), loglik

"""`influence` against real refits, on real data: python -m benchmarks.influence

Every level is left out and the model is fitted again. Errors are relative to the root mean square of the true changes.
"""

import warnings

import numpy as np
import pandas as pd
import xarray as xr

import xlmm
from tests.support import recording, shared


def from_table(name: str, outcome: str) -> xr.DataArray:
    table = pd.read_csv(shared(f"data/{name}.csv"))
    return xr.DataArray(table[outcome].to_numpy(), {key: ("trial", table[key].to_numpy()) for key in table}, "trial")


def compare(name: str, data: xr.DataArray, formula: str, by: str, **options: str) -> None:
    fit = data.lmm.fit(formula, **options)
    terms = {coef: {coef: 1} for coef in fit["coef"].values[1:]}
    found = data.lmm.influence(fit, by=by, terms=terms)
    refits = [data[data[by] != level].lmm.fit(formula, **options)["beta"] for level in found[by].values]
    true, ours = (np.array(refits) - fit["beta"].values)[:, 1:], found["change"].values
    true, ours = true / found["se"].values, ours / found["se"].values
    error, worst = np.sqrt(np.nanmean((ours - true) ** 2) / np.nanmean(true**2)), np.nanmax(np.abs(ours - true))
    print(f"| {name} | `{formula}` | {len(refits)} of {by} | {error:.1%} | {worst:.3f} |")


def main() -> None:
    warnings.simplefilter("ignore")
    print("| Data | Formula | Left out | RMS error | Worst error, in SE |\n" + "|---" * 5 + "|")
    compare("Photometry, 125 times", xlmm.datasets.photometry(), "~ cue + (1 + cue|subject)", "subject")
    eeg = recording("tremblay_lexical_bundles")
    compare("Lexical bundles, 152 features", eeg, "~ freq_b + wmc + (1|subject) + (1|item)", "subject")
    times = from_table("kb07", "RTtrunc")
    for by in "subject", "item":
        compare("kb07", times, "~ S + P + C + (1|subject) + (1 + P|item)", by)
    slow = times > times.median()
    compare("kb07, slow or not (binomial)", slow, "~ S + P + C + (1|subject) + (1|item)", "subject", family="binomial")


if __name__ == "__main__":
    main()

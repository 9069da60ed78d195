"""`xlmm test`: from a user's files to a result, its table and its report."""

import json
import re
from argparse import Namespace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._cli import output
from xlmm._cli.arguments import READING
from xlmm._design.formula import NAME, Formula, parse, unquote
from xlmm._design.variables import names_in
from xlmm._design.weights import NOISE
from xlmm._io.columns import stray_text
from xlmm._io.dataframe import NoColumnError
from xlmm._io.names import expand
from xlmm._io.read import read_epochs
from xlmm._io.recording import trial_table
from xlmm._io.table import TABLE_SUFFIXES
from xlmm._warnings import warn

_MODEL = ("formula", "family", "totals", "weights")
_RESAMPLING = ("terms", "n_resamples", "seed", "scheme", "within", "generalize_over")


def run(arguments: Namespace) -> None:
    formula = None if arguments.formula is None else parse(arguments.formula)
    used, plain = _names(formula) if formula else (None, [])
    if used is not None and arguments.weights not in (None, NOISE):
        used.append(arguments.weights)
    folder = arguments.output.expanduser()
    if not arguments.dry_run:
        output.check_folder(folder, arguments.overwrite, bool(arguments.latency))
    data = _as_spelt(_read(arguments, formula.response if formula else ""), used or [])
    print(f"Read {output.shape_of(data)}.", output.trial_columns(data, used), sep="\n", flush=True)
    _refuse_stray_text(data, plain)
    if arguments.dry_run:
        return

    from xlmm._estimation.latency import cropped
    from xlmm._model.fit import fit
    from xlmm._report.latency import latency_findings
    from xlmm._report.summary import summary

    if arguments.sesoi and "ch_unit" in data.coords and len(set(data["ch_unit"].values)) > 1:
        raise ValueError(
            "The channels are in several units, so one --sesoi cannot serve all. Choose a kind with --picks."
        )
    if arguments.latency:
        cropped(data, "trial", "time", tuple(arguments.latency))  # refuse a bad window before the work
    result, table = _analyse(data, arguments)
    latencies = _latencies(data, result, arguments) if arguments.latency else []
    shown = {"alpha": arguments.alpha, "sesoi": arguments.sesoi}
    # A result lacks binomial totals, which the report needs for its fits of each region.
    model = {"formula": arguments.formula, "family": arguments.family, "totals": arguments.totals}
    refit = None if arguments.totals is None else partial(fit, **model)
    bounds = table if arguments.discoveries else None
    added = {"data": data, "fit": refit, "discoveries": bounds, "latency": latencies}
    output.write(result, table, folder, overwrite=arguments.overwrite, **added, **shown)
    listed = output.regions(result, arguments.alpha, bounds)
    print("", listed, "", output.wrapped(summary(result, **shown)), "", sep="\n")
    for own in latencies:
        print(output.wrapped(latency_findings(own)), end="\n\n")
    print(f"Wrote {', '.join(str(folder / name) for name in output.files(bool(latencies)))}")


def _analyse(data: xr.DataArray, arguments: Namespace) -> tuple[xr.Dataset, pd.DataFrame]:
    """The result, and its table of regions."""
    from xlmm._correction.correct import correct
    from xlmm._correction.table import clusters
    from xlmm._estimation.discoveries import discoveries
    from xlmm._methods.test import test
    from xlmm._model.fit import fit
    from xlmm._resampling.permute import permute

    template = arguments.adjacency
    adjacency = template and {"channel": None if template.lower() == "none" else template}
    model: dict[str, Any] = {name: getattr(arguments, name) for name in _MODEL} | {"reml": not arguments.ml}
    resampling = {name: getattr(arguments, name) for name in _RESAMPLING}
    if not arguments.discoveries:
        result = test(data, correction=arguments.correction, adjacency=adjacency, **model, **resampling)
        return result, clusters(result, arguments.alpha)
    null = permute(data, fit(data, **model), **resampling)  # the bounds need the null, which `test` drops
    result = correct(null, arguments.correction, adjacency=adjacency)
    bounds = discoveries(null, result, alpha=arguments.alpha)[["true_at_least", "share_at_least"]]
    return result, clusters(result, arguments.alpha).join(bounds)


def _latencies(data: xr.DataArray, result: xr.Dataset, arguments: Namespace) -> list[xr.Dataset]:
    """Those of the tested terms that have one column."""
    from xlmm._estimation.latency import latency

    rows = json.loads(result.attrs["hypotheses"])
    terms = [term for term in result["term"].values if len(rows[term]) == 1 and np.any(rows[term])]
    if others := [term for term in result["term"].values if term not in terms]:
        warn(f"Only a term of one column has a latency, so these have none: {', '.join(others)}.")
    options = {name: getattr(arguments, name) for name in (*_MODEL, "n_resamples", "generalize_over")}
    options |= {"window": tuple(arguments.latency), "measure": arguments.measure or "area"}
    if arguments.weights == NOISE:  # those of the whole epoch; a trial without one lacks a predictor, and goes anyway
        options["weights"] = np.where(result["weights"] > 0, result["weights"], 1)
    return [latency(data, term=term, seed=int(result.attrs["seed"]), **options) for term in terms]


def _names(formula: Formula) -> tuple[list[str], list[str]]:
    """The columns that a formula reads, and those of them whose type decides how they are modelled."""
    parts = [formula.fixed, *(bar.effects for bar in formula.bars)]
    found = [names_in(text) for text in (*(text for part in parts for text in part.variables), *formula.offsets)]
    groups = [name for bar in formula.bars for name in bar.group]
    read = [name for names, _ in found for name in names]
    return read + groups, [name for names, factors in found for name in names if name not in factors]


def _read(arguments: Namespace, response: str) -> xr.DataArray:
    """The formula's left side names the signal where a table has such a column, and is a label otherwise."""
    options = {name: getattr(arguments, name) for name in READING if name != "value"}
    if response and not re.fullmatch(NAME, response):
        raise ValueError(f"The formula's left side, {response}, can only be a name. Transform the signal first.")
    name = unquote(response)
    tabular = any(path.suffix.lower() in TABLE_SUFFIXES for path in expand(arguments.files))
    try:
        data = read_epochs(arguments.files, value=arguments.value or (name if tabular else None) or None, **options)
    except NoColumnError as error:
        if arguments.value or error.column != name:
            raise
        data = read_epochs(arguments.files, **options)
    if name in data.coords:
        raise ValueError(f"The formula's left side, {name}, is not the signal. Start the formula with ~.")
    if "channel" in data.indexes and name in data.indexes["channel"]:
        warn(f"All channels are tested, whatever the formula's left side. For {name} alone, give picks='{name}'.")
    return data


def _as_spelt(data: xr.DataArray, names: list[str]) -> xr.DataArray:
    """Let `condition` in the formula find a column headed `Condition`."""
    for name in names:
        matches = [own for own in trial_table(data) if own.casefold() == name.casefold()]
        if name not in data.coords and len(matches) == 1:
            data = data.assign_coords({name: data[matches[0]].variable})
    return data


def _refuse_stray_text(data: xr.DataArray, names: list[str]) -> None:
    """A warning is easily missed in a batch job, and the model would be another one."""
    for name, column in trial_table(data).rename_axis("trial").items():
        if name in names and (problem := stray_text(column)):
            raise ValueError(f"The predictor in {problem}. Correct or empty the cell, or write factor({name}).")

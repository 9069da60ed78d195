"""An account of a fit, a null or a result in words, fit for a methods section."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._correction.catalogue import CORRECTIONS
from xlmm._correction.pvalues import Counter
from xlmm._design.coding import INTERCEPT, Coding
from xlmm._design.weights import WEIGHTINGS
from xlmm._estimation.inflation import inflation
from xlmm._estimation.negligible import bounds
from xlmm._model.families import family_of
from xlmm._model.health import failures, warn_of_failures
from xlmm._model.maps import Status
from xlmm._parallel.load import loaded
from xlmm._report.bands import band_findings, band_methods
from xlmm._report.card import with_card
from xlmm._report.findings import Findings
from xlmm._report.latency import check_latency, latency_findings, latency_methods
from xlmm._report.terms import statistic_name
from xlmm._resampling.account import describe_flip, listed
from xlmm._schema.layout import check_kind, feature_dims, with_term_dim


def summary(dataset: xr.Dataset, *, alpha: float = 0.05, sesoi: Any = None) -> str:
    """Describe the model, its fits and, for a null or a result, the resampling, the correction and the findings.

    Parameters
    ----------
    dataset
        A fit, a null, a result, or what `intervals` or `latency` returns. The fit of one feature also gets its tables.
    alpha
        The significance level of a result's regions.
    sesoi
        The smallest effect of interest, as in `negligible`, to say where a band rules it out.

    Returns
    -------
    str
        A methods paragraph. A fit adds its variance inflation factors, and all but a null a results paragraph.
        A notebook shows it as a card; `print` gives the text.

    Examples
    --------
    >>> import xlmm
    >>> eeg = xlmm.datasets.crossed_erp(n_channels=4)
    >>> eeg.lmm.test("~ condition + (1|subject) + (1|item)", n_resamples=199, seed=1).lmm.summary()
    The linear mixed model ~ condition + (1|subject) + (1|item) was fitted by REML at each of ...
    """
    kind, dims = check_kind(dataset, "fit", "null", "result", "intervals", "latency"), feature_dims(dataset)
    if kind == "latency":
        return _of_latency(dataset)
    if kind == "intervals":
        return _of_bands(dataset, sesoi)
    wanted = [
        n for n in dataset.data_vars if n in ("status", "singular", "n_obs", "dispersion") or (not dims and n != "null")
    ]
    if sesoi is not None:
        bounds(dataset, sesoi)
    maps, _ = loaded(with_inflation(dataset, dataset[wanted]), "Fitting")
    if dataset.attrs.get("warnings_pending"):
        warn_of_failures(maps)
    coding = Coding.from_json(dataset.attrs["design"])
    sentences = [_model(dataset, maps) + _aliased(coding), _health(maps, bool(coding.groups))]
    sentences[1:1] = _varying(coding), WEIGHTINGS.get(dataset.attrs.get("weighting", ""), "")
    if "method_summary" in dataset.attrs:
        if kind == "fit":  # not a mixed model, so its own paragraph says all
            sentences = []
        sentences.append(str(dataset.attrs["method_summary"]))
    elif kind != "fit":
        options = json.loads(dataset.attrs.get("correction_parameters", "{}"))
        sentences.append(_model_tests(dataset) if options.get("p_values") == "satterthwaite" else _resampling(dataset))
        sentences.append(_correction(dataset, options) if kind == "result" else "")
    sentences.append(_version(dataset))
    paragraphs, findings = [" ".join(filter(None, sentences))], None
    if kind == "fit":
        paragraphs += [*_tables(maps, dataset, bool(dims)), *inflation_lines(maps)]
    elif kind == "result":
        findings = Findings(dataset, alpha, sesoi)
        paragraphs.append(findings.paragraph())
    return with_card(paragraphs, dataset, maps, findings)


def _of_bands(dataset: xr.Dataset, sesoi: Any) -> str:
    bands, _ = loaded(with_term_dim(dataset), "Resampling")
    methods = [_model(bands, bands), band_methods(bands, _drawn(bands)), _version(bands)]
    return with_card([" ".join(methods), band_findings(bands, sesoi)], bands, bands, None)


def _of_latency(found: xr.Dataset) -> str:
    check_latency(found)
    methods = [_model(found, found), latency_methods(found), _version(found)]
    return with_card([" ".join(methods), latency_findings(found)], found, found, None)


def _version(dataset: xr.Dataset) -> str:
    return f"The analysis used xlmm {dataset.attrs['xlmm_version']}."


def _model(dataset: xr.Dataset, maps: xr.Dataset) -> str:
    attrs, dims = dataset.attrs, feature_dims(dataset)
    coding = Coding.from_json(attrs["design"])
    family = family_of(dataset)
    criterion = f" by {family.criterion(bool(coding.groups), bool(attrs['reml']))}" if "reml" in attrs else ""
    n_features = int(np.prod([dataset.sizes[dim] for dim in dims]))
    size = " × ".join(f"{dataset.sizes[dim]:,}" for dim in dims) + "; " if len(dims) > 1 else ""
    where = f" at each of {n_features:,} features ({size}{' × '.join(map(str, dims))})" if n_features > 1 else ""
    counts = maps["n_obs"].values[maps["n_obs"].values > 0] if "n_obs" in maps else np.array([coding.n_trials])
    low, high = (int(counts.min()), int(counts.max())) if counts.size else (0, 0)
    trials = f"{low:,}" + f" to {high:,}" * (high > low) + f" of {coding.n_trials:,}" * (low < coding.n_trials)
    groups = listed([f"{count:,} levels of {name}" for name, count in coding.groups.items()])
    model = family.model(bool(groups))
    return f"The {model} {attrs['formula']} was fitted{criterion}{where} to {trials} trials" + (
        f" from {groups}." if groups else "."
    )


def _varying(coding: Coding) -> str:
    phrases = [f"{name} varied over {' and '.join(own['over'])}" for name, own in coding.varying.items()]
    return f"Each feature's model had its own values of a predictor: {'; '.join(phrases)}." * bool(phrases)


def _aliased(coding: Coding) -> str:
    if not coding.aliased:
        return ""
    untestable = [term for term in coding.untestable if term != INTERCEPT]
    return (
        f" Since {coding.why_aliased}, the model left out {listed(list(coding.aliased))}, and only the estimable part "
        "of each term was tested" + f", of which {listed(untestable)} had none" * bool(untestable) + "."
    )


def _health(maps: xr.Dataset, mixed: bool) -> str:
    if "status" not in maps:
        return ""
    status = maps["status"].values
    singular = int(maps["singular"].values.sum()) if "singular" in maps else 0
    problems, zero = failures(maps), int(np.sum(status == Status.ALL_ZERO))
    if status.size == 1:
        state = Status(int(status.item())).name.lower().replace("_", " ")
        return f"The fit {'converged' if state == 'fitted' else f'failed ({state})'}" + (
            " and is singular (on the boundary)." if singular else "."
        )
    boundary = f"{singular:,} {'was' if singular == 1 else 'were'} singular (on the boundary) and " * mixed
    return (
        f"Of the {status.size:,} fits, {boundary}"
        + (f"some failed: {'; '.join(problems)}." if problems else "none failed to converge.")
        + f" At {zero:,} of them every trial was zero, which leaves nothing to estimate." * (zero > 0)
    )


def _terms(dataset: xr.Dataset) -> list[str]:
    return [str(term) for term in np.atleast_1d(dataset["term"].values)]


def _tests(dataset: xr.Dataset) -> str:
    """What was tested. Only the formula's own terms have type III tests."""
    tested = json.loads(dataset.attrs["hypotheses"])
    own = Coding.from_json(dataset.attrs["design"]).with_untestable().hypotheses
    terms = [term for term in _terms(dataset) if term in own and np.array_equal(tested[term], own[term])]
    contrasts = [term for term in _terms(dataset) if term not in terms]
    of_contrasts = f"of the contrast{'s' * (len(contrasts) > 1)} {listed(contrasts)}"
    if not terms:
        return f"Tests {of_contrasts}"
    return f"Type III tests of {listed(terms)}" + f", and tests {of_contrasts}," * bool(contrasts)


def _model_tests(dataset: xr.Dataset) -> str:
    mixed = bool(json.loads(dataset.attrs["design"])["groups"])
    if not family_of(dataset).linear:
        how = "Wald tests, with infinite degrees of freedom"
    else:
        how = "t or F tests, with " + ("Satterthwaite's" if mixed else "the residual") + " degrees of freedom"
    assumption = "the formula has all the random slopes that the data have" if mixed else "the trials are independent"
    return f"{_tests(dataset)} were the model's own {how}. They assume that {assumption}."


def _drawn(dataset: xr.Dataset) -> str:
    attrs = dataset.attrs
    # A null may have been cut since it was made. A result's attrs count what it used.
    count = dataset.sizes.get("resample", 1) if attrs["xlmm_kind"] == "null" else attrs["n_resamples"]
    if attrs["exact"] and count == attrs["n_resamples"]:
        return f"all {count} sign patterns"
    return f"{count} resample{'s' * int(count > 1)} (seed {attrs['seed']})"


def _resampling(dataset: xr.Dataset) -> str:
    details, mixed = json.loads(dataset.attrs["resampling"]), bool(json.loads(dataset.attrs["design"])["groups"])
    if dataset.attrs["scheme"] == "labels":
        strata = {term: details["within"][term] for term in _terms(dataset)}
        where = listed([f"{f'within {listed(own)}' if own else 'freely'} for {term}" for term, own in strata.items()])
        compared = f"were compared with {_drawn(dataset)} in which the trials' labels were shuffled ({where})."
        if not mixed:
            return f"Least-squares statistics {compared} This assumes that the trials are exchangeable."
        return (
            "Following lmeEEG, the conditional modes were subtracted from the data, and least-squares statistics "
            f"{compared} This assumes that the predictor varies within every grouping factor and that its effect is "
            "the same at all their levels."
        )
    how = describe_flip(details, _terms(dataset))
    return f"{_tests(dataset)} used {_drawn(dataset)} of a studentised wild cluster bootstrap{how}"


def _correction(dataset: xr.Dataset, options: dict[str, Any]) -> str:
    record, hypotheses = CORRECTIONS[dataset.attrs["correction"]], json.loads(dataset.attrs["hypotheses"])
    thresholds = sorted(np.ravel(dataset.data_vars.get("threshold", [])))
    shown = listed(list(dict.fromkeys(f"{value:.2f}" for value in thresholds))) or "a threshold"
    text = record.sentence.format(**options, thresholds=shown, source=_source(dataset, options))
    sides = "two-sided" if options["tail"] == "two-sided" else f"one-sided ({options['tail']})"
    if wide := [term for term in _terms(dataset) if len(hypotheses[term]) > 1]:
        sides += f" (without direction for {listed(wide)}, of several columns)"
    if options["across_terms"] and len(hypotheses) > 1:
        family = f"the terms were corrected together, by {record.across_terms}"
    elif record.adjust or not record.pointwise:
        family = "each term was its own family"
    else:
        family = "not corrected for the number of terms"
    return f"{text}. Tests were {sides}, and {family}."


def _source(dataset: xr.Dataset, options: dict[str, Any]) -> str:
    """The p-values that a pointwise correction starts from."""
    if options.get("p_values") == "satterthwaite":
        return "their p-values"
    counter = Counter(int(dataset.attrs["n_resamples"]), bool(dataset.attrs["exact"]))
    continued = ", or its tail probability in a t or F distribution if smaller and no resample was more extreme"
    return "each feature's resampled p-value" + continued * counter.is_continued(options["tail"] != "two-sided")


def _tables(maps: xr.Dataset, fit: xr.Dataset, has_features: bool) -> list[str]:
    if has_features:
        lines = (
            f"{title}: {', '.join(map(str, np.ravel(fit[dim])))}" for title, dim in _TITLES if np.size(fit.get(dim, []))
        )
        return ["\n".join(lines) + "\nSelect one feature, as in fit.sel(...).lmm.summary(), for its tables."]
    tables = []
    for dim, names in (
        ("coef", "beta se t df p"),
        ("term", "F df_num df_den p_term"),
        ("random", "sd"),
        ("random_pair", "corr"),
    ):
        columns = {name: np.ravel(maps[name]) for name in names.split() if name in maps and maps[name].size}
        if columns:
            table = pd.DataFrame(columns, np.ravel(maps[dim])).rename(columns={"t": statistic_name(fit, 1)})
            tables.append(table.to_string(float_format="{:.4g}".format))
    scalars = ("sigma", "shape_parameter", "dispersion", "loglik", "r2_marginal", "r2_conditional")
    return [*tables, ", ".join(f"{name} = {float(maps[name]):.6g}" for name in scalars if name in maps)]


def with_inflation(dataset: xr.Dataset, maps: xr.Dataset) -> xr.Dataset:
    """`maps` with the variance inflation factors of a fit or a result, if its model has any."""
    plain = dataset.attrs["xlmm_kind"] != "null" and "method_summary" not in dataset.attrs
    factors = inflation(dataset) if plain else None
    return maps if factors is None else maps.assign(inflation=factors)


def inflation_lines(maps: xr.Dataset) -> list[str]:
    """The factors in one line, or in none if `maps` lacks them."""
    if "inflation" not in maps or maps["inflation"].isnull().all():
        return []
    factors = maps["inflation"]
    terms = zip(factors["inflated"].values, factors.values, factors.attrs["widths"])
    listed = ", ".join(f"{t} {np.nanmedian(own):.2f}" + f" (generalised, {k} df)" * (k > 1) for t, own, k in terms)
    return [f"Variance inflation factors (VIF{', median over features' * (factors.ndim > 1)}): {listed}"]


_TITLES = (("Coefficients", "coef"), ("Terms", "term"), ("Random effects", "random"))

"""What a result found, in words that claim no more than its correction supports."""

import json
import warnings
from typing import Any

import numpy as np
import xarray as xr

from xlmm._correction.regions import Region, hypothesis, regions
from xlmm._estimation.negligible import bounds, negligible
from xlmm._report.labels import Axis, axis
from xlmm._report.terms import band_name, correction_name, estimate_units, statistic_name
from xlmm._resampling.account import listed
from xlmm._schema.layout import feature_dims, has_band, with_term_dim

_DESCRIBED = 3  # regions of each term
_CLAIMS = {
    ("depth", "max", "stepdown", "holm", "bonferroni"): "The correction holds for each feature, so the effect can be "
    "claimed at every one that is significant, though it may extend beyond them.",
    ("fdr", "fdr_by"): "On average at most {percent} of the significant features are false findings; no single "
    "feature or region is guaranteed.",
    ("none",): "These p-values are uncorrected, so about {percent} of the features without an effect pass by chance.",
}
_REGIONAL = (
    "The correction supports the claim that there is an effect, and the regions describe where the evidence lies. It "
    "does not establish an effect at any single feature, nor when or where one begins and ends."
)


class Findings:
    """A result's regions, and the words for them."""

    def __init__(self, result: xr.Dataset, alpha: float, sesoi: Any = None) -> None:
        self.result, self.alpha, self.sesoi = with_term_dim(result), alpha, sesoi
        with warnings.catch_warnings():
            # A correction without neighbours has no use for advice on them, and here they only group the features.
            warnings.filterwarnings("ignore", ".*adjacency=")
            self.regions = regions(result, alpha)
        self.axes: dict[str, Axis] = {str(dim): axis(result, str(dim)) for dim in feature_dims(result)}

    def paragraph(self) -> str:
        """Each term's sentences, and then what may be concluded from them."""
        sentences = [words for term in self.result["term"].values for words in self._term(str(term))]
        if self.regions and self.result["p"].size > self.result.sizes["term"]:
            correction = self.result.attrs.get("correction")
            claim = next((text for names, text in _CLAIMS.items() if correction in names), _REGIONAL)
            sentences.append(claim.format(percent=f"{100 * self.alpha:g}%"))
            if any(np.isfinite(region.estimate) for region in self.regions):
                banded = any(np.isfinite(region.lower) for region in self.regions)
                sentences.append(
                    "Estimates are means over regions that the data chose, so they tend to be too large"
                    + "; the mean of the simultaneous band holds nevertheless" * banded
                    + "."
                )
            if any(region.lower < 0 < region.upper for region in self.regions):
                sentences.append("A band must hold at every feature, and so can include zero in a significant region.")
        if len({region.term for region in self.regions}) < self.result.sizes["term"]:
            sentences.append("A test that is not significant does not show that there is no effect.")
        return " ".join([*sentences, *held_fixed(self.result)])

    def extent(self, region: Region) -> str:
        """Where a region lies, with ranges first."""
        axes = sorted(self.axes.values(), key=lambda own: own.numbers is None)
        return "; ".join(own.extent(region.places[own.name]) for own in axes)

    def size(self, region: Region) -> tuple[str, str, str]:
        """The estimate, the band and d; each is empty if there is none."""
        units = estimate_units(self.result, region.term, region.places)
        if units is None or not np.isfinite(region.estimate):
            return "", "", ""
        d = "" if not np.isfinite(region.d) else number(region.d, 3 if abs(region.d) >= 1 else 2)
        band = f"{number(region.lower)} to {number(region.upper)}" if np.isfinite(region.lower) else ""
        return f"{number(region.estimate)} {units}".rstrip(), band, d

    def nothing(self, term: str) -> str:
        """Why a term has no region."""
        p = self.result["p"].sel(term=term).values
        if np.isnan(p).all():
            return "could not be tested"
        return f"was not significant ({'smallest ' * (p.size > 1)}p = {p_value(np.nanmin(p))})"

    def _term(self, term: str) -> list[str]:
        own = [region for region in self.regions if region.term == term]
        if not own:
            return [f"The test of {term} {self.nothing(term)}.", *self._absence(term, significant=False)]
        n_rows = len(hypothesis(self.result, term))
        rule = f"p ≤ {self.alpha:g}, {correction_name(self.result)}"
        count = f" in {len(own):,} region{'s' * (len(own) > 1)}" if self.axes else ""
        sentences = [f"The test of {term} was significant{count} ({rule})."]
        for region, subject in zip(own, ("It",) if len(own) == 1 else ("The first", "The second", "The third")):
            statistic = f"{'peak ' * (region.size > 1)}{statistic_name(self.result, n_rows)} = {number(region.stat)}"
            facts = f"{statistic}, {'smallest ' * (region.size > 1)}p = {p_value(region.p)}"
            words = f"{subject} covered {self.extent(region).replace('; ', ' at ', 1)} ({facts})"
            words = words if self.axes else f"It gave {facts}"
            estimate, band, d = self.size(region)
            if estimate:
                details = "; ".join(filter(None, [band and f"95% simultaneous band {band}", d and f"d = {d}"]))
                words += f", with {'a mean' if region.size > 1 else 'an'} estimate of {estimate}"
                words += f" for {name}" if (name := self._direction(term)) else ""
                words += f" ({details})" if details else ""
            sentences.append(words + ".")
        if len(own) > _DESCRIBED:
            sentences.append(f"The table of regions has the other {len(own) - _DESCRIBED:,}.")
        return sentences + self._absence(term, significant=True)

    def _direction(self, term: str) -> str:
        """Which level is subtracted from which, for a factor of two levels in its default coding."""
        design = json.loads(self.result.attrs["design"])
        levels, row = design["predictors"].get(term, {}).get("levels", []), hypothesis(self.result, term)[0]
        for level in levels if len(levels) == 2 else []:
            if (coef := f"{term}[T.{level}]") in design["coefs"] and np.isclose(row[design["coefs"].index(coef)], 1):
                return f"{level} minus {levels[levels[0] == level]}"
        return ""

    def _absence(self, term: str, significant: bool) -> list[str]:
        """What the band rules out."""
        result = self.result
        reach = np.abs([result[end].sel(term=term) for end in ("lower", "upper")] if has_band(result) else np.nan)
        if np.isnan(reach).all():
            return []
        if judged := within_sesoi(result, term, self.sesoi):
            return judged
        if significant or (units := estimate_units(result, term)) is None:
            return []
        limit = f"{number(float(np.nanmax(reach)))} {units}".rstrip()
        return [f"Its {band_name(result)} leaves room for an effect of up to {limit} in size."]


def within_sesoi(dataset: xr.Dataset, term: str, sesoi: Any) -> list[str]:
    """A sentence on where a term's band lies inside the smallest effect of interest, if the term has one."""
    if sesoi is None or (bound := bounds(dataset, sesoi).sel(term=term)).isnull().all():
        return []
    inside, sizes = negligible(dataset, sesoi).sel(term=term), np.unique(bound.values)
    limit = f" (±{sizes[0]:g} {estimate_units(dataset, term) or ''}".rstrip() + ")" if len(sizes) == 1 else ""
    where = f"{int(inside.sum()):,} of {inside.size:,} features"
    return [f"Its {band_name(dataset)} lay within the smallest effect of interest{limit} at {where}."]


def held_fixed(dataset: xr.Dataset) -> list[str]:
    """A sentence for each set of grouping factors whose levels were not resampled, and so limit the findings."""
    details, terms = json.loads(dataset.attrs.get("resampling", "{}")), np.ravel(dataset["term"].values).tolist()
    by_levels: dict[str, list[str]] = {}
    for term in terms:
        if held := details.get("terms", {}).get(term, {}).get("held"):
            by_levels.setdefault(listed([f"these {n} levels of {name}" for name, n in held.items()]), []).append(term)
    return [
        f"The findings{f' on {listed(own)}' * (own != terms)} hold for {levels}, and may not for others."
        for levels, own in by_levels.items()
    ]


def number(value: float, digits: int = 3) -> str:
    """A few significant digits, with a real minus sign and no exponent for everyday sizes."""
    text = f"{value:,.0f}" if 10**digits - 0.5 <= abs(value) < 1e7 else f"{value:#.{digits}g}".rstrip(".")
    return text.replace("-", "−")


def p_value(p: float) -> str:
    """Two digits, and more where rounding would land on a customary level."""
    short = f"{p:.2g}"
    return f"{p:.4g}" if short in ("0.05", "0.01", "0.1") else short

"""Whether one model is a special case of another, from their model matrices.

A fit does not keep its trials, so it keeps a sketch: the matrices as a fixed set of random probes sees them. With
probe g, a fixed column x gives g'x, and a variance parameter that adds V to the trials' covariance gives g'Vg. Both
are linear, so columns that depend on each other still do, and with more probes than columns no others do.
"""

import base64
import copy
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from xlmm._design.coding import Coding, Columns, typed_column
from xlmm._design.design import Design, total_offset
from xlmm._design.formula import parse
from xlmm._design.rank import aliases
from xlmm._design.table import fingerprint, group_codes

_N_PROBES, _SPARE_PROBES = 48, 4
_TOLERANCE = 1e-6


class Spans(NamedTuple):
    """A model's matrices, with a row for each probe."""

    fixed: np.ndarray
    offset: np.ndarray  # one column
    random: np.ndarray  # a column for each variance and covariance

    def contains(self, other: "Spans") -> bool:
        """Whether this model can give every mean and covariance that the other can."""
        return self.contains_means(other) and _within(other.random, self.random)

    def contains_means(self, other: "Spans") -> bool:
        """Whether this model can give every mean that the other can."""
        same_offset = np.linalg.norm(other.offset - self.offset) <= 1e-12 * np.linalg.norm(self.offset)
        return _within(np.linalg.qr(other.fixed)[0], self.fixed) and bool(
            same_offset or _within(other.offset - self.offset, self.fixed)
        )

    def has_reml_of(self, other: "Spans") -> bool:
        """Whether restricted likelihoods can be compared: they depend on X's span, and on its columns' volume."""
        if self.fixed.shape != other.fixed.shape or not self.contains_means(other):
            return False
        logdet, other_logdet = (np.log(np.abs(np.diag(np.linalg.qr(one.fixed)[1]))).sum() for one in (self, other))
        return bool(abs(logdet - other_logdet) < _TOLERANCE)


def sketch(design: Design) -> dict[str, str]:
    """What a fit keeps of its matrices, as text; nothing if they have too many columns for the probes."""
    blocks = [(f.codes, f.z[:, first : first + size]) for f in design.factors for first, size in f.blocks]
    if max(design.x.shape[1], _n_parameters(blocks)) > _N_PROBES - _SPARE_PROBES:
        return {}
    spans = _probed(design.x, design.offset, blocks, _N_PROBES)
    out = {name: base64.b64encode(part.astype("<f8").tobytes()).decode() for name, part in spans._asdict().items()}
    return out | {"rows": fingerprint({"": design.rows})}


def comparable_spans(first: Coding, second: Coding) -> list[Spans]:
    """Both models under the same probes: at their trials if both have a sketch of those, and else at made-up ones."""
    codings = first, second
    if first.sketch and first.sketch["rows"] == second.sketch.get("rows"):
        return [Spans(*(_decoded(coding.sketch[name]) for name in Spans._fields)) for coding in codings]
    n_trials = 2000 + 8 * max(len(coding.coefs) for coding in codings)
    # A predictor's range is not saved, so values are drawn ever closer to its mean until all functions take them.
    for spread in (1.5, 0.5, 0.1, 0.001):
        try:
            models = [_matrices(coding, table) for coding, table in zip(codings, _made_up(codings, n_trials, spread))]
        except ValueError:
            continue
        n_probes = _SPARE_PROBES + max(max(x.shape[1], _n_parameters(blocks)) for x, _, blocks in models)
        return [_probed(*model, n_probes) for model in models]
    raise ValueError("These fits say too little of their predictors to tell whether they are nested. Refit them.")


def _decoded(text: str) -> np.ndarray:
    return np.frombuffer(base64.b64decode(text), "<f8").reshape(_N_PROBES, -1)


def _n_parameters(blocks: Iterable[tuple[np.ndarray, np.ndarray]]) -> int:
    return sum(z.shape[1] * (z.shape[1] + 1) // 2 for _, z in blocks)


def _probed(x: np.ndarray, offset: np.ndarray, blocks: list[tuple[np.ndarray, np.ndarray]], n_probes: int) -> Spans:
    n = len(x)
    # Saved fits rely on these very numbers, and only RandomState promises to keep giving them.
    probes = np.frombuffer(np.random.RandomState(0).bytes(n * n_probes), np.int8).reshape(n, -1).astype(float)
    random = [np.empty((n_probes, 0))]
    for codes, z in blocks:
        width = z.shape[1]
        white = np.linalg.qr(z)[0] if width > 1 else z  # the same covariances, better conditioned
        places = (codes[:, None] * width + np.arange(width)).ravel(), np.arange(n + 1) * width
        sums = (sparse.csc_array((white.ravel(), *places)) @ probes).reshape(-1, width, n_probes).transpose(2, 0, 1)
        random.append((sums.transpose(0, 2, 1) @ sums)[:, *np.triu_indices(width)])
    return Spans(probes.T @ x, probes.T @ offset[:, None], np.hstack(random))


def _within(columns: np.ndarray, span: np.ndarray) -> bool:
    basis = np.linalg.qr(span[:, aliases(span).kept])[0]
    rest = columns - basis @ (basis.T @ columns)
    return bool((np.linalg.norm(rest, axis=0) <= _TOLERANCE * np.linalg.norm(columns, axis=0)).all())


def _kinds(coding: Coding) -> dict[str, dict[str, Any]]:
    return coding.states.get("", {}) | coding.predictors


def _made_up(codings: tuple[Coding, Coding], n: int, spread: float) -> Iterator[pd.DataFrame]:
    """For each model, the same unrelated predictors and crossed groups. A name stands for one thing in both."""
    rng, kinds = np.random.default_rng(0), [_kinds(coding) for coding in codings]
    groups = [name for coding in codings for bar in parse(coding.formula).bars for name in bar.group]
    draws = {name: rng.integers(n // 8, size=n) / (n // 8) for name in dict.fromkeys([*kinds[0], *kinds[1], *groups])}
    for kind in kinds:
        columns = {}
        for name, draw in draws.items():
            both = [one[name] for one in (kind, *kinds) if name in one]
            few = [kind.get("numbers") or kind.get("values") or sorted(kind.get("levels", [])) for kind in both]
            if values := next(filter(None, few), None if both else range(4)):
                columns[name] = np.array(values)[(draw * len(values)).astype(int)]
            else:
                columns[name] = both[0]["mean"] + both[0]["sd"] * spread * (4 * draw - 2)
        yield pd.DataFrame(columns, index=pd.RangeIndex(n))


def _matrices(
    coding: Coding, table: pd.DataFrame
) -> tuple[np.ndarray, np.ndarray, list[tuple[np.ndarray, np.ndarray]]]:
    """X, the offset, and each block of correlated effects with its groups."""
    parsed, states, n = parse(coding.formula), copy.deepcopy(coding.states), len(table)
    values = {name: typed_column(table[name], kind, name) for name, kind in _kinds(coding).items()}
    x = Columns(parsed.fixed, values, states, n, coding.dialect).matrix()
    blocks = []
    for bar in parsed.bars:
        codes, z = group_codes(table, bar.group)[0], Columns(bar.effects, values, states, n, coding.dialect).matrix()
        blocks += [(codes, part) for part in np.hsplit(z, 1 if bar.correlated else z.shape[1])]
    return x[:, aliases(x).kept], total_offset(parsed, values, states, n, coding.dialect), blocks

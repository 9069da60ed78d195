"""lmeEEG's null: least squares on marginal data, with whole rows of X shuffled within strata."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from xlmm._arguments import as_list
from xlmm._design.design import Design
from xlmm._design.sparse import patterns
from xlmm._design.subjects import subject_candidates
from xlmm._design.table import group_codes, is_missing, require_columns
from xlmm._model.pairing import without_modes
from xlmm._model.wald import f_tail
from xlmm._resampling.draws import permutations
from xlmm._resampling.plan import Plan, Term, own_columns, varies_within


class Marginal(NamedTuple):
    """Features that have the same trials, centred if X has a constant, and scaled to unit length."""

    present: np.ndarray | None
    members: np.ndarray
    y: np.ndarray  # (trial present, feature), float32


class Strata(NamedTuple):
    """The sets of trials within which labels are exchanged."""

    names: list[str]
    codes: np.ndarray


def choose_strata(plan: Plan, term: Term, table: pd.DataFrame, within: str | Sequence[str] | None) -> Strata:
    """Within all grouping factors if the term varies there, else within subjects, else freely; or as told."""
    design, values = plan.design, own_columns(plan.design, term)
    constant = design.sparse.constant
    if constant is not None and np.abs(term.rotation[: term.k] @ constant).max() > 1e-8:
        raise ValueError(
            f"Shuffling labels cannot test {term.name!r}: it involves the overall mean, which no shuffle changes. "
            "Use scheme='flip'."
        )
    if within is not None:
        names = as_list(within)
        require_columns(table, names, "within=")
        kept = table.iloc[design.rows]
        if any(is_missing(kept[name]).any() for name in names):
            raise ValueError(f"within={within!r} has missing values. Fill them in, or select the other trials.")
        strata = Strata(names, group_codes(kept, names)[0])
        if not varies_within(values, strata.codes).any():
            raise ValueError(
                f"{term.name!r} never varies within {' and '.join(names)}, so shuffling there changes nothing. "
                "Name fewer coordinates in within=, or use scheme='flip'."
            )
        return strata
    subject = subject_candidates(f.name for f in design.factors)[:1]
    for factors in (design.factors, [f for f in design.factors if f.name in subject]):
        if factors:
            ordered = sorted(factors, key=lambda f: f.name)
            codes = np.unique(np.column_stack([f.codes for f in ordered]), axis=0, return_inverse=True)[1].ravel()
            if varies_within(values, codes).mean() >= 0.5:
                return Strata([f.name for f in factors], codes)
    return Strata([], np.zeros(len(values), dtype=int))


def marginals(design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> tuple[int, list[Marginal]]:
    """The number of features of a (trial, feature) matrix, and the marginal data of those that have a fit."""
    marginal = without_modes(design, y, maps["modes"]) - design.offset[:, None]
    fitted, out = np.isfinite(maps["beta"][:, 0]), []
    for present, members in patterns(y, design.rows, maps["n_obs"]):
        if len(members := members[fitted[members]]):
            own = marginal.take(members, axis=1) if present is None else marginal[np.ix_(present, members)]
            if design.sparse.constant is not None:
                own -= own.mean(axis=0)
            out.append(Marginal(present, members, (own / np.linalg.norm(own, axis=0)).astype(np.float32)))
    return y.shape[1], out


def observed(design: Design, term: Term, tile: tuple[int, list[Marginal]]) -> dict[str, np.ndarray]:
    """The least-squares statistic of a tile, and its two-sided parametric p."""
    identity = np.arange(len(design.rows))[None] / len(design.rows)
    stat = shuffled(design, term, np.zeros(len(design.rows), dtype=int), [tile], identity)[0][0]
    df = np.full(len(stat), np.nan)
    for group in tile[1]:
        df[group.members] = len(group.y) - design.x.shape[1]
    return {"stat": stat, "p_tail": f_tail(stat**2, term.k, df)}


def shuffled(
    design: Design, term: Term, strata: np.ndarray, tiles: Sequence[tuple[int, list[Marginal]]], keys: np.ndarray
) -> list[np.ndarray]:
    """For each tile, the (resample, feature) statistics under the shuffles that the `uniforms` in `keys` give."""
    out = [np.full((len(keys), size), np.nan) for size, _ in tiles]
    by_pattern: dict[bytes, list[tuple[np.ndarray, Marginal]]] = {}
    for values, (_, groups) in zip(out, tiles):
        for group in groups:
            by_pattern.setdefault(b"" if group.present is None else group.present.tobytes(), []).append((values, group))
    for users in by_pattern.values():
        present = slice(None) if users[0][1].present is None else users[0][1].present
        basis = _basis(design, term, design.sparse.x[present])
        step = max(1, 2**21 // basis.size)
        for first in range(0, len(keys), step):
            rows = slice(first, first + step)
            moved = basis[:, permutations(keys[rows, present], strata[present])]
            for values, group in users:
                parts = (moved.reshape(-1, len(group.y)) @ group.y).reshape(len(basis), -1, len(group.members))
                variance = np.maximum(1 - np.sum(parts**2, axis=0), 1e-12) / (len(group.y) - design.x.shape[1])
                top = parts[0] if term.k == 1 else np.sqrt(np.mean(parts[: term.k] ** 2, axis=0))
                values[rows, group.members] = top / np.sqrt(variance)
    return out


def _basis(design: Design, term: Term, x: np.ndarray) -> np.ndarray:
    """Orthonormal rows that span X, the term's first. The constant, which centring removed, is left out."""
    q, upper = np.linalg.qr(x)
    tested = np.linalg.solve(upper.T, term.rotation[: term.k].T)
    constant = [] if design.sparse.constant is None else [upper @ design.sparse.constant]
    rotation, triangle = np.linalg.qr(np.column_stack([tested, *constant]), mode="complete")
    rotation[:, 0] *= np.sign(triangle[0, 0])
    return np.ascontiguousarray((q @ (np.delete(rotation, term.k, axis=1) if constant else rotation)).T)

"""The flip's scores where a predictor varies over features: each design or stack is scored alone, then joined.

To be joined they must have one shape, so what a resample refits is settled once, from the stand-in design. That
cannot tell which coefficients the real covariates make worth refitting, so it is all of them or, where the stand-in
needs none and the term does not rest on a covariate, none.
"""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from xlmm._design.design import Design
from xlmm._design.local import Varying, varying_columns
from xlmm._design.stack import as_stack
from xlmm._model.by_design import Piece, pieces
from xlmm._resampling import flip
from xlmm._resampling.flip import Candidates
from xlmm._resampling.plan import Plan, Term, _term
from xlmm._resampling.refits import Refit, plan_refits
from xlmm._resampling.schemes import Flipper
from xlmm._resampling.scores import TermScores
from xlmm._resampling.units import make_unit

_SHARED_VARIANCE = 0.25  # between a term's estimate and the stand-ins' coefficients


def for_covariates(flipper: Flipper) -> Flipper:
    """The flip of a stand-in design, with refits that suit every feature's."""
    plan, varies = flipper.plan, varying_columns(flipper.plan.design)
    whole = [
        [len(own.rows) > term.k or _rests_on(plan.design, term, varies) for own in units]
        for term, units in zip(plan.terms, flipper.refits)
    ]
    return replace(flipper, refits=plan_refits(plan, whole))


def score(flipper: Flipper, varying: Varying, y: np.ndarray, maps: Mapping[str, np.ndarray]) -> list[Candidates]:
    """`flipper.score`, with each feature's own design. A term is NaN where it needs a coefficient that is lacking."""
    members, scored = [], []
    for piece in pieces(varying, y, maps, stacked=True):
        members.append(piece.members)
        scored.append(_score_piece(flipper, piece, varying.stacked))
    order = np.argsort(np.concatenate(members))
    if any(own is None for terms in scored for own in terms):
        nothing = {
            name: np.full_like(own[:1], np.nan) if own.dtype.kind == "f" else own[:1] for name, own in maps.items()
        }
        blank = flipper.score(np.full((len(y), 1), np.nan), nothing)
        scored = [
            [flip.join([one], np.zeros(len(features), int)) if own is None else own for own, one in zip(terms, blank)]
            for features, terms in zip(members, scored)
        ]
    return [flip.join(parts, order) for parts in zip(*scored)]


def _score_piece(flipper: Flipper, piece: Piece, stacked: bool) -> list[Candidates | None]:
    whole, design = flipper.plan, piece.design
    tested = [i for i, term in enumerate(whole.terms) if not piece.lacks(term.rows).any()]
    if not tested:
        return [None] * len(whole.terms)
    terms = [_term(design, whole.terms[i].name, whole.terms[i].rows[:, piece.coefs]) for i in tested]
    plan = Plan(design, terms, whole.units, [whole.resampled[i] for i in tested])
    shared = [flipper.refits[i] for i in tested]
    if stacked:
        # Which features share a stack depends on the chunks, so nothing may be judged from its typical feature, and
        # those that are left out of all stacks are scored in the same way.
        plan = replace(plan, design=as_stack(design, len(piece.members)))
        refits = [[_in_basis(design, term, own) for own in units] for term, units in zip(terms, shared)]
    else:
        factors = {factor.name: factor for factor in design.factors}
        plan = replace(plan, units=[make_unit(design, factors.get(unit.name)) for unit in whole.units])
        found = plan_refits(plan, [[len(own.rows) > term.k for own in units] for term, units in zip(terms, shared)])
        refits = [list(map(_shaped_like, *units)) for units in zip(found, shared)]
    local = replace(flipper, plan=plan, refits=refits)
    blocks = [
        local.pack([_padded(scores, flipper.refits[i]) for i, scores in zip(tested, block)])
        for block in local.score_blocks(piece.y, piece.maps)
    ]
    joined = dict(zip(tested, map(flip.join, zip(*blocks))))
    return [joined.get(i) for i in range(len(whole.terms))]


def _rests_on(design: Design, term: Term, varies: np.ndarray) -> bool:
    """Whether a term is a covariate's, or is extrapolated along one, as `a` is to zero in `a * baseline`."""
    span = np.linalg.qr(design.sparse.x_basis[varies].T)[0]
    return bool(term.rows[:, varies].any() or np.sum((term.rotation[: term.k] @ span) ** 2) > _SHARED_VARIANCE)


def _in_basis(design: Design, term: Term, refit: Refit) -> Refit:
    """The stand-in's refit, with rows for this design's coefficients."""
    rows = term.rotation[: len(refit.rows)] @ np.linalg.inv(design.sparse.x_basis)
    return refit._replace(rows=rows, directions=term.rotation[: len(rows)] @ design.sparse.x_basis.T)


def _shaped_like(own: Refit, shared: Refit) -> Refit:
    return own._replace(even=shared.even, rotated=shared.rotated, flipped=shared.flipped)


def _padded(scores: TermScores, refits: list[Refit]) -> TermScores:
    """With scores of zero for the nuisance coefficients that this design lacks."""
    units = []
    for unit, refit in zip(scores.units, refits):
        lacking = len(refit.rows) - unit.free.shape[1]
        arrays = {name: getattr(unit, name) for name in ("free", "restricted", "h") if lacking}
        widths = [(0, 0), (0, 0), (0, lacking), (0, 0)]
        units.append(unit._replace(**{name: np.pad(own, widths[-own.ndim :]) for name, own in arrays.items()}))
    return scores._replace(units=units)

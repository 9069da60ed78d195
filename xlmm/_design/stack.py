"""Many features' designs as one, where they differ in a few fixed columns alone and each feature has its own.

Making a design for every feature would take far longer than fitting it. A stack shares everything else, the whitening
included, which is that of one typical feature. The others' columns are then only roughly orthonormal, so a feature
whose columns are far from that is left to another stack, or to a design of its own.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from xlmm._design.design import Design
from xlmm._design.local import Varying
from xlmm._design.sparse import SparseDesign, patterns, sparse_design
from xlmm._kernels.covariates import own_products, whiten
from xlmm._kernels.system import Products
from xlmm._kernels.trials import survey

_CONDITION = 1e3  # how far the mean square of any direction of a feature's whitened X may be from 1
_TRIES = 4


@dataclass(frozen=True, eq=False)
class Stack(Design):
    """One design per feature. `x` is the typical one's, and the last columns of `sparse` are zero in place of `own`."""

    shared: SparseDesign = field(kw_only=True)
    own: np.ndarray = field(
        kw_only=True
    )  # (trial, column, feature): whitened, and zero where the feature lacks a trial
    crossed: np.ndarray = field(kw_only=True)  # as `own_products` gives them

    @cached_property
    def sparse(self) -> SparseDesign:
        """What the features share."""
        return self.shared

    def at(self, features: np.ndarray | slice) -> "Stack":
        """The stack of some of the features."""
        own, crossed = (np.ascontiguousarray(values[..., features]) for values in (self.own, self.crossed))
        return replace(self, own=own, crossed=crossed)

    def grams(self, present: np.ndarray | None, members: np.ndarray) -> np.ndarray:
        """X' X for each of these features, which have these trials."""
        x, m = self.sparse.x if present is None else self.sparse.x[present], self.own.shape[1]
        out = np.tile(x.T @ x, (len(members), 1, 1))
        out[:, :, -m:] = np.moveaxis(self.crossed[-x.shape[1] - 1 : -1, :, members], -1, 0)
        out[:, -m:] = np.swapaxes(out[:, :, -m:], 1, 2).copy()
        return out

    def fixed_variance(self, present: np.ndarray | None, members: np.ndarray, beta: np.ndarray) -> np.ndarray:
        """The variance of X beta over the weighted trials, for each of these features and its whitened beta."""
        root = self.sparse.root if present is None else self.sparse.root * present
        sums = np.tile(root @ self.sparse.x, (len(members), 1))
        sums[:, -self.own.shape[1] :] = self.crossed[-1][:, members].T
        squares = np.einsum("fp,fpq,fq->f", beta, self.grams(present, members), beta)
        return np.maximum(squares - np.sum(sums * beta, axis=1) ** 2 / (root @ root), 0) / (np.count_nonzero(root) - 1)

    def products(self, present: np.ndarray | None, n_features: int) -> Products | None:
        """Those of the shared columns. `stacks` has seen to it that X can be estimated."""
        return (self.sparse.unchecked_products if self.own.size else self.sparse.products)(present, n_features)

    def each_products(self, shared: Products, members: np.ndarray) -> Iterator[tuple[Products, slice]]:
        """Each feature's cross-products in turn, written into one copy of the shared ones."""
        if not self.own.size:
            yield shared, slice(None)
            return
        out = shared._replace(b=shared.b.copy(), rr=shared.rr.copy(), outer=shared.outer.copy())
        m, first = self.own.shape[1], len(shared.b)
        crossed = np.ascontiguousarray(np.moveaxis(self.crossed[:-1, :, members], -1, 0))
        ends = _outer_ends(shared, crossed[:, :first])
        b, columns, rows, outer = out.b[:, -m:], out.rr[:, -m:], out.rr[-m:].T, out.outer[:, -ends.shape[2] :]
        for i, (by_level, rest, end) in enumerate(zip(crossed[:, :first], crossed[:, first:], ends)):
            b[:], columns[:], rows[:], outer[:] = by_level, rest, rest, end
            yield out, slice(i, i + 1)


def _outer_ends(shared: Products, own: np.ndarray) -> np.ndarray:
    """Each feature's last columns of `Products.outer`, from its (feature, column of Z0, m) last columns of B."""
    (n_features, _, m), width, size = own.shape, shared.a.shape[1], len(shared.rr)
    lower = np.tri(size, dtype=bool)[-m:]
    out = np.empty((n_features, len(shared.outer) // width**2, width, width, lower.sum()))
    for c in range(out.shape[1]):
        b = shared.b.reshape(-1, width, size)[shared.member == c]
        last = own.reshape(n_features, -1, width, m)[:, shared.member == c]
        sums = np.tensordot(last, b, (1, 0))  # (feature, i, own column, j, column)
        sums[..., -m:] = np.einsum("fgia,fgjb->fiajb", last, last)
        sums = sums.transpose(0, 1, 3, 2, 4)
        out[:, c] = (sums + np.swapaxes(sums, 1, 2))[..., lower] / 2
    return out.reshape(n_features, len(shared.outer), out.shape[-1])


def stacks(varying: Varying, y: np.ndarray, raw: np.ndarray, values: np.ndarray) -> Iterator[tuple[np.ndarray, Stack]]:
    """Sets of a tile's features, each with its stack. `raw` is as `Varying.own_columns` gives it."""
    rows = varying.design.rows
    sample = np.nan_to_num(raw[:: max(1, len(raw) // 256), 0])
    left = np.argsort(sample.std(axis=0) + np.abs(sample.mean(axis=0)), kind="stable")
    for _ in range(_TRIES):
        if not len(left):
            return
        typical = left[[len(left) // 2]]
        (local,) = varying.designs(y.take(typical, axis=1), values[typical])
        if local.design is None or len(local.coefs) < varying.design.x.shape[1]:
            left = left[left != typical]
            continue
        members, whole = np.sort(left), len(left) == y.shape[1]
        own_y = y if whole else y.take(members, axis=1)
        stack = _stack(local.design, varying.fixed.varies, raw if whole else raw.take(members, axis=2), own_y)
        fits = np.zeros(len(members), dtype=bool)
        for present, own in patterns(own_y, rows, survey(own_y, rows)[0]):
            spectrum = np.linalg.eigvalsh(stack.grams(present, own)) / len(rows)
            fits[own] = (spectrum[:, 0] > 1 / _CONDITION) & (spectrum[:, -1] < _CONDITION)
        if fits.any():
            yield members[fits], stack if fits.all() else stack.at(fits)
        left = left[~np.isin(left, members[fits]) & (left != typical)]


def as_stack(design: Design, n_features: int) -> Stack:
    """A stack as it is, and any other design as a stack whose features have no columns of their own."""
    if isinstance(design, Stack):
        return design
    own, crossed = (np.empty((size, 0, n_features)) for size in (len(design.rows), design.sparse.n_columns + 1))
    return Stack(**_fields(design), shared=design.sparse, own=own, crossed=crossed)


def _fields(design: Design) -> dict[str, Any]:
    return {part.name: getattr(design, part.name) for part in fields(design)}


def _stack(typical: Design, varies: np.ndarray, raw: np.ndarray, y: np.ndarray) -> Stack:
    order, m = np.argsort(varies, kind="stable"), int(varies.sum())
    root = np.ones(len(typical.rows)) if typical.weights is None else np.sqrt(typical.weights)
    x = typical.x[:, order]
    sparse = sparse_design(x, typical.factors, root)
    basis, constant = sparse.x_basis, sparse.constant
    own = whiten(raw, root, basis[-m:, -m:].copy(), x[:, :-m] @ basis[:-m, -m:] * root[:, None], y, typical.rows)
    sparse.value[:, -m:] = 0
    # A constant that needs the typical feature's own columns is not there at the others.
    constant = None if constant is None or np.abs(constant[-m:]).max() > 1e-9 else np.r_[constant[:-m], np.zeros(m)]
    shared = replace(sparse, x_basis=basis[np.argsort(order)], constant=constant)
    crossed = own_products(own, shared.index, shared.value, root, shared.n_columns)
    return Stack(**_fields(typical), shared=shared, own=own, crossed=crossed)

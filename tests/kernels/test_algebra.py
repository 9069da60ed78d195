"""The solver's linear algebra against NumPy on dense matrices."""

import numba
import numpy as np
import pytest

from tests.designs import crossed
from xlmm._kernels.dense import combine_rows, invert, times
from xlmm._kernels.newton import parametrise
from xlmm._kernels.system import factorise
from xlmm._kernels.traces import traces
from xlmm._model.prepare import prepare


@numba.njit
def _dense(a, x):
    inverse = a.copy()
    return invert(inverse), inverse, times(a, x), combine_rows(x, a)


@numba.njit
def _traces(layout, products, covariance, reml):
    roots, directions, _ = parametrise(layout, covariance, products.n)
    system = factorise(layout, products, roots)
    return roots, directions, traces(layout, products, system, roots, directions.owner, directions.delta, reml)


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 15, 16, 17, 34, 60])
def test_inverse_and_products_at_every_remainder(size):
    rng = np.random.default_rng(size)
    root, scale, x = rng.normal(size=(size, 2 * size)), 10.0 ** rng.uniform(-4, 4, size), rng.normal(size=size)
    a = root @ root.T * np.outer(scale, scale)
    logdet, inverse, right, left = _dense(a, x)
    np.testing.assert_allclose(inverse * np.outer(scale, scale), np.linalg.inv(root @ root.T), atol=1e-12)
    assert logdet == pytest.approx(np.linalg.slogdet(a)[1], abs=1e-10)
    np.testing.assert_allclose([right, left], [a @ x, x @ a], rtol=1e-10)
    a[-1, -1] *= -1
    assert np.isnan(_dense(a, x)[0])


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("smallest", [30.0, 0.3, 1e-3, 1e-7, 0.0])
@pytest.mark.parametrize("random", ["(1|subject) + (1|item)", "(a|subject) + (a|item) + (1|session)"])
def test_traces_hold_from_large_variances_to_singular_ones(random, smallest, reml):
    sparse = prepare(crossed(), f"~ a + x + {random}", "trial").design.sparse
    layout, n, size = sparse.layout, len(sparse.index), sparse.layout.width.max()
    covariance, turn = np.zeros((len(layout.levels), size, size)), np.array([[0.8, 0.6], [-0.6, 0.8]])
    for f, width in enumerate(layout.width):
        covariance[f, :width, :width] = turn @ np.diag([0.7, smallest]) @ turn.T if width == 2 else smallest
    covariance[0] += 0.2 * np.eye(size)
    roots, directions, (first, second) = _traces(layout, sparse.complete, covariance, reml)

    d = np.zeros((n, sparse.n_columns))
    np.put_along_axis(d, sparse.index.astype(int), sparse.value, axis=1)
    z = [d[:, sparse.columns(f)].reshape(n, -1, width) for f, width in enumerate(layout.width)]

    def spread(f, g):
        return (z[f] @ g[: layout.width[f], : layout.width[f]]).reshape(n, -1) @ z[f].reshape(n, -1).T

    p = np.linalg.inv(np.eye(n) + sum(spread(f, root @ root.T) for f, root in enumerate(roots)))
    if reml:
        p -= p @ sparse.x @ np.linalg.solve(sparse.x.T @ p @ sparse.x, sparse.x.T @ p)
    for f, width in enumerate(layout.width):
        expected = np.einsum("nga,nm,mgb->ab", z[f], p, z[f], optimize=True)
        np.testing.assert_allclose(first[f, :width, :width], expected, rtol=1e-8)
    terms = np.array([p @ spread(f, delta) for f, delta in zip(directions.owner, directions.delta)])
    np.testing.assert_allclose(second, np.tril(np.einsum("inm,jmn->ij", terms, terms)), rtol=1e-8, atol=1e-10)

"""The solver's linear algebra against NumPy on dense matrices."""

import numba
import numpy as np
import pytest

from tests.designs import crossed
from xlmm._kernels.dense import combine_rows, invert, times
from xlmm._kernels.newton import parametrise
from xlmm._kernels.stop import new_flag
from xlmm._kernels.system import factorise, without_fixed
from xlmm._kernels.traces import add_couplings, traces
from xlmm._model.prepare import prepare


@numba.njit
def _dense(a, x):
    inverse, logdet = invert(a, np.int64(0))
    return logdet, inverse, times(a, x), combine_rows(x, a)


@numba.njit
def _traces(layout, products, covariance, reml, single, stop):
    directions = parametrise(layout, covariance, products.n)
    system = factorise(layout, products, directions.roots)
    if not reml:
        system = without_fixed(layout, system, directions.roots)
    first, second, _ = traces(layout, products, system, directions, single)
    add_couplings(layout, products, system, directions, single, second, stop)
    return directions, first, second


@pytest.mark.parametrize("size", [1, 2, 3, 4, 5, 15, 16, 17, 34, 60, 330])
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
@pytest.mark.parametrize("single", [False, True])
def test_traces_hold_from_large_variances_to_singular_ones(random, smallest, reml, single):
    sparse = prepare(crossed(), f"~ a + x + {random}", "trial").design.sparse
    layout, n, size = sparse.layout, len(sparse.index), sparse.layout.width.max()
    covariance, turn = np.zeros((len(layout.levels), size, size)), np.array([[0.8, 0.6], [-0.6, 0.8]])
    for f, width in enumerate(layout.width):
        covariance[f, :width, :width] = turn @ np.diag([0.7, smallest]) @ turn.T if width == 2 else smallest
    covariance[0] += 0.2 * np.eye(size)
    directions, first, second = _traces(layout, sparse.complete, covariance, reml, single, new_flag())

    d = np.zeros((n, sparse.n_columns))
    np.put_along_axis(d, sparse.index.astype(int), sparse.value, axis=1)
    z = [d[:, sparse.columns(f)].reshape(n, -1, width) for f, width in enumerate(layout.width)]

    def spread(f, g):
        return (z[f] @ g[: layout.width[f], : layout.width[f]]).reshape(n, -1) @ z[f].reshape(n, -1).T

    p = np.linalg.inv(np.eye(n) + sum(spread(f, root @ root.T) for f, root in enumerate(directions.roots)))
    if reml:
        p -= p @ sparse.x @ np.linalg.solve(sparse.x.T @ p @ sparse.x, sparse.x.T @ p)
    terms = np.array([p @ spread(f, delta) for f, delta in zip(layout.parameters[:, 0], directions.delta)])
    # Each direction is scaled by its column of the root, so dividing by that checks those at a zero variance too.
    scale = directions.reliability[layout.parameters[:, 0], layout.parameters[:, 2]]
    tolerance = 1e-6 * (1 + smallest) if single else 1e-9
    np.testing.assert_allclose(first / scale, np.einsum("inn->i", terms) / scale, rtol=tolerance, atol=10 * tolerance)
    np.testing.assert_allclose(second, np.einsum("inm,jmn->ij", terms, terms), rtol=tolerance, atol=100 * tolerance)

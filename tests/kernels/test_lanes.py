"""The kernels that take 16 features at once, against NumPy, at every kind of remainder."""

import numpy as np
import pytest

from xlmm._kernels.flips import quantise
from xlmm._resampling.flip import Flip, Flipped, as_bits, resample


@pytest.mark.parametrize("n_features, n_levels, n_resamples", [(1, 6, 1), (16, 16, 300), (17, 65, 7), (150, 137, 257)])
@pytest.mark.parametrize("k, r, linear", [(1, 1, False), (1, 3, True), (2, 3, True)])
def test_tabulated_flips_are_products_with_the_signs(n_features, n_levels, n_resamples, k, r, linear):
    rng = np.random.default_rng(n_levels)
    rows = quantise(rng.normal(size=(n_features * r * (1 + linear), n_levels))).reshape(n_features, -1, n_levels)
    half, constant = rng.normal(size=(n_features, r, r)), rng.uniform(20, 30, n_features) * n_levels
    quadratic, weight = half @ half.transpose(0, 2, 1), rng.uniform(0.5, 1, (1, n_features))
    signs = rng.choice(np.int8([-1, 1]), (n_resamples, n_levels))
    flip = Flip(k, [Flipped(rows, constant, quadratic)], weight, np.ones(n_features), None)

    sums = np.einsum("bg,fjg->bfj", signs.astype(float), rows.astype(float))
    m = sums[..., :r]
    variance = constant + np.einsum("bfj,fjm,bfm->bf", m, quadratic, m)
    variance -= 2 * np.sum(sums[..., r:] * m, axis=2) if linear else 0
    estimate = weight * (m[..., 0] if k == 1 else np.linalg.norm(m[..., :k], axis=2))
    expected = estimate / np.sqrt(np.maximum(weight**2 * variance, 1))
    for given in ([signs], [signs.astype(np.float32)], as_bits([signs])):
        np.testing.assert_allclose(resample(flip, given), expected, rtol=1e-6)

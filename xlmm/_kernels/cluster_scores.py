"""The flipped scores of one unit, summed over the features of clusters. docs/method.md defines the symbols."""

import numpy as np

from xlmm._kernels.compile import kernel


@kernel
def cluster_scores(
    members: np.ndarray,
    bounds: np.ndarray,
    rows: np.ndarray,
    signs: np.ndarray,
    psi: np.ndarray,
    h: np.ndarray,
    root_c: np.ndarray,
    mix: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Per cluster, the flipped estimate (k) and the sandwich estimate of its covariance (k, k).

    Cluster i has the features `members[bounds[i]:bounds[i + 1]]` and the signs `signs[rows[i]]`. `psi` is
    (feature, p, level) with the k tested scores first, `h` is (feature, k, p, level), and `mix` (feature, k, k)
    takes a feature's tested scores to the scale on which features are added.
    """
    k, p, n_levels = h.shape[1], h.shape[2], h.shape[3]
    estimate, spread = np.zeros((rows.shape[0], k)), np.zeros((rows.shape[0], k, k))
    m, own, total = np.zeros(p), np.zeros(n_levels), np.zeros((k, n_levels))
    for i in range(rows.shape[0]):
        row = rows[i]
        for a in range(k):
            for g in range(n_levels):
                total[a, g] = 0.0
        for position in range(bounds[i], bounds[i + 1]):
            f = members[position]
            for j in range(p):
                flipped = 0.0
                for g in range(n_levels):
                    flipped += signs[row, g] * psi[f, j, g]
                m[j] = flipped
            for a in range(k):
                for g in range(n_levels):
                    own[g] = signs[row, g] * psi[f, a, g]
                for j in range(p):
                    flipped = m[j]
                    for g in range(n_levels):
                        own[g] -= h[f, a, j, g] * flipped
                for b in range(k):
                    share = mix[f, b, a]
                    estimate[i, b] += share * m[a]
                    for g in range(n_levels):
                        total[b, g] += share * root_c[f, g] * own[g]
        for a in range(k):
            for b in range(k):
                product = 0.0
                for g in range(n_levels):
                    product += total[a, g] * total[b, g]
                spread[i, a, b] = product
    return estimate, spread

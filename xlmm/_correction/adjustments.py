"""Corrections that need only one family's p-values.

statsmodels has them too, and the tests compare with it, but importing it takes longer than a small analysis.
"""

import numpy as np


def bonferroni(p: np.ndarray) -> np.ndarray:
    """Each p times the number of tests."""
    return np.minimum(p * len(p), 1)


def holm(p: np.ndarray) -> np.ndarray:
    """Bonferroni's correction, stepping down from the least p."""
    order, out = np.argsort(p), np.empty(len(p))
    out[order] = np.maximum.accumulate(p[order] * np.arange(len(p), 0, -1))
    return np.minimum(out, 1)


def benjamini_hochberg(p: np.ndarray) -> np.ndarray:
    """The least false discovery rate at which each test is a discovery, for tests that depend positively."""
    order, out = np.argsort(p)[::-1], np.empty(len(p))
    out[order] = np.minimum.accumulate(p[order] / (np.arange(len(p), 0, -1) / len(p)))
    return np.minimum(out, 1)


def benjamini_yekutieli(p: np.ndarray) -> np.ndarray:
    """The same under any dependence, which costs a factor of 1 + 1/2 + ... + 1/n."""
    return np.minimum(benjamini_hochberg(p) * np.sum(1 / np.arange(1, len(p) + 1)), 1)

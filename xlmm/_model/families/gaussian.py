"""Signals with additive Gaussian noise: the linear mixed model."""

from collections.abc import Mapping

import numpy as np

from xlmm._design.design import Design, check_gaussian
from xlmm._kernels.system import influences
from xlmm._model.families import Family, Link
from xlmm._model.gaussian import checked_survey, fit_gaussian
from xlmm._model.maps import DIMS, Maps
from xlmm._model.residuals import scaled_residuals


class _Gaussian(Family):
    @property
    def variables(self) -> dict[str, tuple[str, ...]]:
        return DIMS

    def check_design(self, design: Design, has_totals: bool = False) -> None:
        check_gaussian(design)

    def check_values(self, y: np.ndarray, totals: np.ndarray | None, rows: np.ndarray) -> None:
        checked_survey(y, rows)

    def fit(self, design: Design, y: np.ndarray, totals: np.ndarray | None = None, *, reml: bool = True) -> Maps:
        return fit_gaussian(design, y, reml)

    def linearise(
        self, design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray], coefficients: np.ndarray,
        roots: np.ndarray, patterns: list[tuple[np.ndarray | None, np.ndarray]],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
        sparse = design.sparse
        influence = np.zeros((y.shape[1], sparse.layout.n_fixed, sparse.n_columns))
        for present, members in patterns:
            if (products := design.products(present, len(members))) is not None:
                for own, some in design.each_products(products, members):
                    influence[members[some]] = influences(sparse.layout, own, roots[members[some]])
        return scaled_residuals(design, y, coefficients), np.ones((1, y.shape[1])), influence


FAMILY = _Gaussian(
    name="gaussian", title="Gaussian", link=Link("identity", np.positive, np.positive), scale="", linear=True
)

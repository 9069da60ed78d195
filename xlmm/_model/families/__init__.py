"""One record per family. Each module here defines `FAMILY`, and the module's name is what users pass."""

from __future__ import annotations

import pkgutil
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import TYPE_CHECKING, Any, NamedTuple

from xlmm._arguments import check_choice

if TYPE_CHECKING:
    import numpy as np

    from xlmm._design.design import Design
    from xlmm._model.maps import Maps

DEFAULT = "gaussian"
NAMES = (DEFAULT, *(module.name for module in pkgutil.iter_modules(__path__) if module.name != DEFAULT))


class Link(NamedTuple):
    """From a mean to the linear predictor, and back."""

    name: str
    forward: Callable[[Any], Any]
    inverse: Callable[[Any], Any]


@dataclass(frozen=True, kw_only=True)
class Family(ABC):
    """All that the rest of the package may know of a family."""

    name: str
    title: str  # as in "a Poisson fit"
    link: Link
    scale: str  # the linear predictor's unit on an axis; empty where it is the data's
    # Whether the data are the linear predictor plus noise of one variance, `sigma`. Only then do estimates have the
    # data's units, tests finite degrees of freedom, and REML, marginal data and permuted residuals a meaning.
    linear: bool = False
    takes_totals: bool = False
    overdispersion_remedy: str = ""  # what to advise, in a family whose mean dictates its variance
    sum_family: str | None = None  # what models a sum of values; None if values are averaged and keep this family

    @property
    def fixed_dispersion(self) -> bool:
        """Whether the mean dictates the variance, so that data can be overdispersed."""
        return False

    @property
    def parameters(self) -> tuple[str, ...]:
        """The maps of the distribution's own estimated parameters, `sigma` aside."""
        return ()

    @property
    @abstractmethod
    def variables(self) -> dict[str, tuple[str, ...]]:
        """A fit's maps, with the dimensions that each has besides the features'."""

    @abstractmethod
    def check_design(self, design: Design, has_totals: bool = False) -> None:
        """Refuse random effects that the trials cannot determine."""

    @abstractmethod
    def check_values(self, y: np.ndarray, totals: np.ndarray | None, rows: np.ndarray) -> None:
        """Refuse a value outside the family's range in these rows of a (trial, feature) matrix."""

    @abstractmethod
    def fit(self, design: Design, y: np.ndarray, totals: np.ndarray | None = None, *, reml: bool = True) -> Maps:
        """All of a fit's maps for a contiguous (trial, feature) matrix. `totals` has one column, or one per feature."""

    @abstractmethod
    def linearise(
        self, design: Design, y: np.ndarray, maps: Mapping[str, np.ndarray], coefficients: np.ndarray,
        roots: np.ndarray, patterns: list[tuple[np.ndarray | None, np.ndarray]],
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:  # fmt: skip
        """The residuals, weights and influence of `Working`, given its other fields."""

    def model(self, mixed: bool) -> str:
        """The model's name in a methods paragraph."""
        linear = "linear mixed model" if mixed else "linear model"
        return linear if self.linear else f"{self.title} generalised {linear} ({self.link.name} link)"

    def criterion(self, mixed: bool, reml: bool) -> str:
        """What the model was fitted by."""
        if not self.linear:
            return "maximum likelihood" + " (Laplace approximation)" * mixed
        return "least squares" if not mixed else "REML" if reml else "maximum likelihood"

    def __reduce__(self) -> tuple[Any, ...]:
        # A worker looks the record up by name, so that compiled code never travels.
        return family_of, (self.name,)


def family_of(source: Any) -> Family:
    """The record for a family's name, or for a fit, a null or a result."""
    if isinstance(source, Family):
        return source
    name = source.attrs.get("family", DEFAULT) if hasattr(source, "attrs") else source
    check_choice("family", name, NAMES)
    return import_module(f"{__name__}.{name}").FAMILY


def family_in(maps: Mapping[str, np.ndarray]) -> Family:
    """The family of a fit's maps."""
    return family_of(maps["family"][0] if "family" in maps else DEFAULT)

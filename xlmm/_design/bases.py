"""The functions of R and patsy that turn numbers into numbers in a formula: scaling, polynomials and splines.

Each function's first argument keeps what it learns from the trials, so that new values get the same coding.
A TypeError's text completes the sentence "Cannot evaluate ... in the formula:".
"""

from collections.abc import Callable
from functools import reduce
from typing import Any

import numpy as np
import pandas as pd

from xlmm._design.terms import MAX_COLUMNS

State = dict[str, Any]
_MAX_SPLINE_DEGREE = 20


def is_boolean(x: Any) -> bool:
    """Whether this is a boolean coordinate, which reaches a formula as a factor."""
    return isinstance(x, pd.Categorical) and set(x.categories[:3]) <= {"False", "True"}


def plain(x: Any) -> np.ndarray:
    """Numbers, booleans or text as an array."""
    return np.asarray(x == "True" if is_boolean(x) and len(x.categories) == 2 else getattr(x, "values", x))


def number(x: Any) -> np.ndarray:
    """Numbers or booleans as floats."""
    values = plain(x)
    if values.dtype.kind not in "biuf":
        raise TypeError("it needs numbers and got text or a factor")
    return values.astype(float, copy=False)


def vector(x: Any) -> np.ndarray:
    """One finite number for each trial."""
    x = number(x)
    if x.ndim != 1 or not np.isfinite(x).all():
        raise TypeError("it needs one finite number for each trial")
    return x


def check_width(count: float) -> None:
    """Refuse a variable that is too wide, before it is made."""
    if count > MAX_COLUMNS:
        raise TypeError(f"it would have {count:,.0f} columns, and the limit is {MAX_COLUMNS:,}")


def orthonormal_polynomials(state: State, x: np.ndarray, degree: int) -> np.ndarray:
    """R's, by their three-term recurrence."""
    learn = not state
    alpha, norm = state.setdefault("alpha", []), state.setdefault("norm", [float(len(x))])
    basis = [np.zeros_like(x), np.ones_like(x)]
    for d in range(degree):
        if learn:
            alpha.append(float(x @ basis[-1] ** 2 / np.float64(norm[d])))
        basis.append((x - alpha[d]) * basis[-1] - np.float64(norm[d]) / norm[d - 1] * basis[-2])
        if learn:
            norm.append(float(basis[-1] @ basis[-1]))
    return np.column_stack(basis[2:]) / np.sqrt(norm[1:])


def _scale(state: State, x: Any, center: Any = True, scale: Any = True) -> np.ndarray:
    x = vector(x)
    if not state:
        state["center"] = float(x.mean() if center is True else center)
        spread = np.sqrt(np.sum((x - state["center"]) ** 2) / (len(x) - 1))
        state["scale"] = float(spread if scale is True else scale) or 1.0
    return (x - state["center"]) / state["scale"]


def _standardize(state: State, x: Any, center: Any = True, rescale: Any = True, ddof: Any = 0) -> np.ndarray:
    """patsy's, which divides by n where R's `scale` divides by n - 1."""
    return _scale(state, x, bool(center), vector(x).std(ddof=ddof) if rescale and not state else False)


def _columns_wanted(state: State, x: np.ndarray, count: Any) -> int:
    if not state and not (count == int(count) and 0 < count < len(np.unique(x))):
        raise TypeError(f"{count:g} columns are wanted from {len(np.unique(x))} distinct values; ask for fewer")
    check_width(count)
    return int(count)


def _poly(state: State, x: Any, degree: Any = 1, raw: Any = False) -> np.ndarray:
    x = vector(x)
    if np.ndim(degree):
        raise TypeError("it takes one predictor; write poly(x, 2) * poly(z, 2) for a surface")
    degree = _columns_wanted(state, x, degree)
    if raw:
        state["raw"] = True
        return x[:, None] ** np.arange(1, degree + 1)
    return orthonormal_polynomials(state, x, degree)


def _knots(x: np.ndarray, degree: int, n_inner: int, knots: Any, boundary: Any) -> list[float]:
    """The whole sequence of knots. Unless they are given, `n_inner` lie at quantiles."""
    low, high = (x.min(), x.max()) if boundary is None else np.sort(number(boundary))
    if knots is None or not np.size(knots):
        knots = np.quantile(x[(x >= low) & (x <= high)], np.linspace(0, 1, n_inner + 2)[1:-1])
    check_width(np.size(knots))
    return np.sort(np.r_[[low] * (degree + 1), number(knots), [high] * (degree + 1)]).tolist()


def _bs(
    state: State,
    x: Any,
    df: Any = None,
    knots: Any = None,
    degree: Any = 3,
    intercept: Any = False,
    boundary_knots: Any = None,
    *,
    include_intercept: Any = False,
    lower_bound: Any = None,
    upper_bound: Any = None,
) -> np.ndarray:
    """R's B-spline basis. The keyword-only arguments are patsy's names for the two before them."""
    from scipy.interpolate import BSpline

    x, intercept = vector(x), bool(intercept or include_intercept)
    degree = _columns_wanted(state, x, degree)
    if degree > _MAX_SPLINE_DEGREE:
        raise TypeError(f"the degree is {degree}, and the limit is {_MAX_SPLINE_DEGREE}")
    if not state:
        n_inner = 0 if df is None or knots is not None else _columns_wanted(state, x, df) - degree - intercept
        if n_inner < 0:
            raise TypeError(f"df must be at least the degree, {degree}" + ", and one for the intercept" * intercept)
        if boundary_knots is None:
            boundary_knots = [
                x.min() if lower_bound is None else lower_bound,
                x.max() if upper_bound is None else upper_bound,
            ]
        state["knots"] = _knots(x, degree, n_inner, knots, boundary_knots)
    return BSpline.design_matrix(x, state["knots"], degree, extrapolate=True).toarray()[:, 1 - intercept :]


def _ns(
    state: State, x: Any, df: Any = None, knots: Any = None, intercept: Any = False, boundary_knots: Any = None
) -> np.ndarray:
    """R's natural cubic splines: the B-splines that do not bend at the boundary, and go straight on beyond it."""
    from scipy.interpolate import BSpline

    x, first = vector(x), 1 - bool(intercept)
    if not state:
        n_inner = 0 if df is None or knots is not None else max(_columns_wanted(state, x, df) - 2 + first, 0)
        state["knots"] = _knots(x, 3, n_inner, knots, boundary_knots)
    splines = BSpline(state["knots"], np.eye(len(state["knots"]) - 4)[:, first:], 3)
    ends = state["knots"][0], state["knots"][-1]
    inside = np.clip(x, *ends)
    straight = np.linalg.qr(splines(ends, nu=2).T, mode="complete")[0][:, 2:]
    return (splines(inside) + (x - inside)[:, None] * splines(inside, nu=1)) @ straight


def _summary(function: Callable[..., Any]) -> Callable[..., Any]:
    """A statistic of the trials, which new values must not change. No value is missing, so `na.rm` does nothing."""

    def learnt(state: State, x: Any, *arguments: Any, na_rm: Any = True, **options: Any) -> Any:
        if "value" not in state:
            state["value"] = np.asarray(function(vector(x), *arguments, **options)).tolist()
        return np.array(state["value"])[()]

    return learnt


def _elementwise(function: Callable[[np.ndarray], np.ndarray]) -> Callable[..., np.ndarray]:
    return lambda _, x: function(number(x))


def _log(_: State, x: Any, base: Any = None) -> np.ndarray:
    return np.log(number(x)) if base is None else np.log(number(x)) / np.log(number(base))


def _sequence(_: State, first: Any, last: Any) -> np.ndarray:
    check_width(abs(last - first))
    return first + np.arange(abs(last - first) + 1) * (1 if last >= first else -1)


def combine(_: State, *items: Any) -> np.ndarray:
    """R's `c`."""
    return np.concatenate([np.ravel(plain(item)) for item in items] or [np.empty(0)])


_ELEMENTWISE = "log2 log10 log1p exp expm1 sqrt abs sign floor trunc square sin cos tan tanh".split()  # noqa: SIM905

FUNCTIONS: dict[str, Callable[..., Any]] = {
    "I": lambda _, x: x,
    "offset": _elementwise(np.asarray),
    "scale": _scale,
    "center": lambda state, x: _scale(state, x, scale=False),
    "standardize": _standardize,
    "poly": _poly,
    "bs": _bs,
    "ns": _ns,
    "c": combine,
    "seq": _sequence,
    "cbind": lambda _, *columns, **named: np.column_stack([number(c) for c in (*columns, *named.values())]),
    "log": _log,
    **{name: _elementwise(getattr(np, name)) for name in _ELEMENTWISE},
    **dict.fromkeys(["ceiling", "np.ceil"], _elementwise(np.ceil)),
    "as.vector": _elementwise(np.ravel),
    "round": lambda _, x, digits=0: np.round(number(x), int(digits)),
    "np.power": lambda _, x, power: number(x) ** number(power),
    **dict.fromkeys(["pmin", "np.minimum"], lambda _, x, *others: reduce(np.minimum, map(number, others), number(x))),
    **dict.fromkeys(["pmax", "np.maximum"], lambda _, x, *others: reduce(np.maximum, map(number, others), number(x))),
    **dict.fromkeys(["ifelse", "np.where"], lambda _, test, yes, no: np.where(number(test), plain(yes), plain(no))),
    "mean": _summary(lambda x: x.mean()),
    "median": _summary(lambda x: np.median(x)),
    "min": _summary(lambda x: x.min()),
    "max": _summary(lambda x: x.max()),
    "sd": _summary(lambda x: x.std(ddof=1)),
    "np.std": _summary(lambda x, *, ddof=0: x.std(ddof=ddof)),
    "quantile": _summary(lambda x, probs=(0, 0.25, 0.5, 0.75, 1): np.quantile(x, number(probs))),
}

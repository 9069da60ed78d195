"""Warning classes, and a way to raise them at the user's own line."""

import inspect
import os
import warnings

_PACKAGE = os.path.dirname(__file__) + os.sep


class ValidityWarning(UserWarning):
    """The p-values may not hold their error rate on these data.

    Examples
    --------
    >>> import warnings, xlmm
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("error", xlmm.ValidityWarning)  # stop rather than warn
    """


class ConvergenceWarning(UserWarning):
    """Some fits failed, or most lie on the boundary; the fit's maps say which.

    Examples
    --------
    >>> import warnings, xlmm
    >>> with warnings.catch_warnings():
    ...     warnings.simplefilter("ignore", xlmm.ConvergenceWarning)
    """


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first frame outside the package."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)

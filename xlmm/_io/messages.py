"""What the readers' errors have in common."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from importlib import import_module
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np


class MissingFileError(FileNotFoundError, ValueError):
    """A path that the user gave, or that a header names, does not exist."""


def examples(values: Iterable[Any], limit: int = 5) -> str:
    """The first few values, quoted, and how many more there are."""
    items = list(values)
    shown = ", ".join(repr(v.item() if isinstance(v, np.generic) else v) for v in islice(items, limit))
    return shown + (f" and {len(items) - limit} more" if len(items) > limit else "")


def optional(package: str, purpose: str) -> Any:
    """Import a package of the `io` extra."""
    try:
        return import_module(package)
    except ImportError as error:
        raise ImportError(f'{purpose} needs the package {package}: pip install "xlmm[io]"') from error


@contextmanager
def parsing(path: Path, kind: str) -> Iterator[None]:
    """Turn whatever another library raises on a damaged file into one error that names the file."""
    try:
        yield
    except (ImportError, MemoryError, PermissionError):
        raise
    except Exception as error:
        raise ValueError(
            f"{path} cannot be read as {kind}: it is cut short, damaged or of another format "
            f"({type(error).__name__}: {error}). Copy or export it again."
        ) from error

"""Single-trial source estimates and label time courses, as trials over sources."""

from collections.abc import Iterable, Iterator, Mapping
from itertools import chain
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xlmm._io import source_space
from xlmm._io.combine import check_axis
from xlmm._io.messages import optional
from xlmm._io.source_space import MORPH, estimate_kind
from xlmm._io.stream import on_disk


class Study(NamedTuple):
    """Each subject's trials; a lone subject has no name."""

    subjects: dict[str | None, Iterable[Any]]
    streamed: bool


def _is_trial(item: Any) -> bool:
    return estimate_kind(item) is not None or (isinstance(item, np.ndarray) and item.ndim == 2)


def _is_series(item: Any) -> bool:
    """Epochs can be iterated too, but are no series of estimates."""
    if isinstance(item, np.ndarray):
        return item.ndim > 2
    return isinstance(item, list | tuple | Iterator) and not hasattr(item, "info")


def as_study(given: Any) -> tuple[Any, Study | None]:
    """The input, with whatever was taken from a generator put back; and its subjects, if it holds estimates."""
    if isinstance(given, Mapping):
        peeked = {subject: _peek(trials) for subject, trials in list(given.items())[:1]}
        given = dict(given) | {subject: trials for subject, (trials, _, _) in peeked.items()}
        if not any(_is_trial(leaf) for _, leaf, _ in peeked.values()):
            return given, None
        return given, Study({str(subject): trials for subject, trials in given.items()}, _streams(list(given.values())))
    streamed = _streams(given)
    given, leaf, depth = _peek(given)
    if not _is_trial(leaf) or depth == 0:
        return given, None
    if depth == 1:
        return given, Study({None: given}, streamed)
    return given, Study({str(i): trials for i, trials in enumerate(given, 1)}, streamed)


def _peek(item: Any) -> tuple[Any, Any, int]:
    """The item as it was, its first leaf, and how deep that lies."""
    if not _is_series(item):
        return item, item, 0
    rest = iter(item)
    if (first := next(rest, None)) is None:
        return [], None, 1
    first, leaf, depth = _peek(first)
    return chain([first], rest) if isinstance(item, Iterator) else [first, *rest], leaf, depth + 1


def _streams(item: Any) -> bool:
    return _is_series(item) and (isinstance(item, Iterator) or any(map(_streams, item)))


def _trials(item: Any) -> Iterator[Any]:
    """A subject's trials, run after run."""
    if _is_series(item):
        for one in item:
            yield from _trials(one)
    else:
        yield item


def from_estimates(study: Study, src: Any, labels: Any, times: Any) -> xr.DataArray:
    reader = _Reader(src, labels, times)
    matrices = (matrix for subject, trials in study.subjects.items() for matrix in reader.read(subject, trials))
    values = on_disk(matrices) if study.streamed else np.stack(list(matrices))
    coords = {"trial": np.arange(len(values)), **reader.coords}
    if None not in study.subjects:
        coords["subject"] = ("trial", np.array(reader.subjects, dtype=object))
    return xr.DataArray(values, coords, ("trial", "source", "time"), name="signal")


class _Space(NamedTuple):
    """What must be the same in all trials, and where it was seen."""

    where: str
    kind: str
    anatomy: str | None
    vertices: list[np.ndarray]
    times: np.ndarray


class _Reader:
    """Checks each trial against the first, which gives the coordinates."""

    def __init__(self, src: Any, labels: Any, times: Any) -> None:
        self.src, self.times = source_space.checked(src), times
        self.labels = None if labels is None else [labels] if hasattr(labels, "name") else list(labels)
        self.subjects: list[str | None] = []
        self.coords: dict[str, Any] = {}
        self.first: _Space | None = None
        self.dtype: type | None = None

    def read(self, subject: str | None, trials: Any) -> Iterator[np.ndarray]:
        count = 0
        for count, trial in enumerate(_trials(trials), 1):
            where = f"trial {count - 1}" + (f" of subject {subject}" if subject else "")
            space = self._space(trial, where)
            if self.first is None:
                self.first, self.coords = space, self._coords(space)
            self._compare(self.first, space)
            self.subjects.append(subject)
            yield self._values(trial, where)
        if not count:
            raise ValueError(f"Subject {subject} has no trials. A generator can be read only once; make it anew.")

    def _space(self, trial: Any, where: str) -> _Space:
        if not _is_trial(trial):
            raise ValueError(f"Expected a source estimate as {where}, got {type(trial).__name__}.")
        if isinstance(trial, np.ndarray):
            if self.labels is None or self.times is None:
                raise ValueError("Label time courses need labels= (the labels or their names) and times= (seconds).")
            if trial.shape != (len(self.labels), np.size(self.times)):
                raise ValueError(
                    f"There are {len(self.labels)} labels and {np.size(self.times)} times, but {where} has the shape "
                    f"{trial.shape}. Extract the same labels and times for all subjects."
                )
            return _Space(where, "label", None, [], np.asarray(self.times, dtype=float))
        if self.times is not None:
            raise ValueError("times= is for label time courses in arrays; source estimates have their own.")
        if trial.data.ndim == 3:
            raise ValueError(f"A vector estimate, such as {where}, has three values a source. Use its magnitude().")
        return _Space(where, str(estimate_kind(trial)), trial.subject, list(trial.vertices), trial.times)

    def _coords(self, space: _Space) -> dict[str, Any]:
        if self.src is not None and space.kind != "label":
            source_space.check_covers(self.src, space.kind, space.anatomy, space.vertices)
        if self.labels is None:
            coords = source_space.vertex_coords(space.kind, space.anatomy, space.vertices, self.src)
        elif space.kind != "label" and (self.src is None or not all(hasattr(one, "hemi") for one in self.labels)):
            raise ValueError(
                "Time courses are extracted from estimates with src= and a list of mne.Label. For a volume's labels, "
                "pass the arrays of mne.extract_label_time_course, with labels= and times=."
            )
        else:
            coords = source_space.label_coords(self.labels, self.src)
        return coords | {"time": ("time", space.times.copy(), {"units": "s"})}

    def _compare(self, first: _Space, other: _Space) -> None:
        sizes = [[len(used) for used in space.vertices] for space in (first, other)]
        if first.kind != other.kind:
            problem = f"{first.where} is a {first.kind} estimate, and {other.where} a {other.kind} one"
        elif first.anatomy and other.anatomy and first.anatomy != other.anatomy:
            problem = f"{first.where} is on the brain of {first.anatomy!r}, and {other.where} on {other.anatomy!r}"
        elif sizes[0] != sizes[1] or not all(map(np.array_equal, first.vertices, other.vertices)):
            problem = f"{first.where} has {sizes[0]} vertices, and {other.where} has {sizes[1]} that differ from them"
        else:
            self.first = first._replace(anatomy=first.anatomy or other.anatomy)
            remedy = "Resample and crop them to one axis."
            return check_axis("time", (first.where, first.times), (other.where, other.times), remedy)
        raise ValueError(f"The estimates are not on one source space: {problem}. {MORPH}")

    def _values(self, trial: Any, where: str) -> np.ndarray:
        if isinstance(trial, np.ndarray):
            values = trial
        elif self.labels is not None:
            mne = optional("mne", "from_mne")
            values = mne.extract_label_time_course(trial, self.labels, self.src, verbose="error")[: len(self.labels)]
        else:
            values = trial.data
        if values.dtype.kind not in "fiub":
            raise ValueError(f"The values of {where} are of type {values.dtype}. Take the power, abs(x) ** 2.")
        if np.isinf(values).any():
            raise ValueError(f"There are infinite values in {where}. Correct them, or make them NaN (missing).")
        self.dtype = self.dtype or (np.float32 if values.dtype == np.float32 else np.float64)
        return np.asarray(values, self.dtype)

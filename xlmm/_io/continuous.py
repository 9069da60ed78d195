"""Continuous recordings: MNE's Raws, their files and the simulator's. Their samples are read only when needed."""

import os
import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io import names
from xlmm._io.channels import Picks, pick
from xlmm._io.messages import examples, optional, parsing
from xlmm._io.mne_epochs import UNITS, data_types, head_positions, shared_subjects, subject_code
from xlmm._io.recording import channel_units, recording, trial_table
from xlmm._methods.deconvolve.timeline import Run

_BAD = re.compile("bad", re.IGNORECASE)
_BREAK = re.compile(r"edge|(bad )?boundary$|new segment", re.IGNORECASE)  # MNE's, EEGLAB's and BrainVision's


@dataclass(frozen=True)
class Continuous:
    """One recording, without its samples."""

    source: str
    labels: dict[str, Any]  # its subject, and whatever tells it from that subject's others
    layout: xr.DataArray  # its channels, with no trial and no time
    sfreq: float
    n_samples: int
    events: pd.DataFrame  # `onset` is in seconds from the first sample
    reader: Callable[[], Callable[[int, int], np.ndarray]]
    first_sample: int = 0
    bad_spans: list[tuple[int, int]] = field(default_factory=list)
    breaks: list[int] = field(default_factory=list)

    def opened(self, reject: Any) -> Run:
        """The run that the regression reads."""
        shape = self.layout.sizes.get("channel", 1), self.n_samples
        return Run(self.reader(), *shape, self.sfreq, self.bad_spans, self.breaks, _thresholds(reject, self))


def find_recordings(recordings: Any, picks: Picks | None) -> list[Continuous]:
    """Each recording, with `run` among its labels if nothing else tells a subject's apart."""
    if isinstance(recordings, xr.Dataset):
        return _simulated(recordings, picks)
    given = _labelled(recordings)
    if not given:
        raise ValueError("deconvolve got no recordings. Give it one Raw or file for each subject.")
    files = Counter(one.resolve() for one, _ in given if isinstance(one, Path))
    if twice := [str(path) for path, count in files.items() if count > 1]:
        raise ValueError(f"The files {examples(twice, 3)} are given twice, which would count their trials twice.")
    if len({frozenset(labels.items()) for _, labels in given}) < len(given):
        runs = Counter[str]()
        for _, labels in given:
            runs[labels["subject"]] += 1
            labels["run"] = str(runs[labels["subject"]])
    layouts: dict[Any, xr.DataArray] = {}
    return [_from_raw(one, labels, picks, layouts) for one, labels in given]


def _labelled(recordings: Any) -> list[tuple[Any, dict[str, str]]]:
    if isinstance(recordings, Mapping):
        return [
            (one, (names.bids_entities(one) if isinstance(one, Path) else {}) | {"subject": str(subject)})
            for subject, runs in recordings.items()
            for one in _listed(runs)
        ]
    found = _listed(recordings)
    if all(isinstance(one, Path) for one in found):
        stated = [names.bids_entities(path) for path in found]
        if all("subject" in entities for entities in stated):
            return list(zip(found, stated))
        subjects = [re.sub(r"[-_]raw$", "", stem) for stem in names.subjects_from_stems(found)]
    else:
        codes = shared_subjects([subject_code(one) if hasattr(one, "ch_names") else "" for one in found])
        subjects = codes or [str(i + 1) for i in range(len(found))]
    return [(one, {"subject": subject}) for one, subject in zip(found, subjects)]


def _listed(given: Any) -> list[Any]:
    if isinstance(given, str | os.PathLike):
        paths = names.expand(given)
        return [path for path in paths if not _continues(path, paths)]
    if hasattr(given, "info") or hasattr(given, "shape") or not isinstance(given, Iterable):
        return [given]
    return [one for group in given for one in _listed(group)]


def _continues(path: Path, paths: list[Path]) -> bool:
    """Whether this is a later piece of a split FIF file, which MNE reads along with the first."""
    first = re.sub(r"-\d+(?=\.fif)", "", re.sub(r"(?<=_split-)\d+", "01", path.name))
    return first != path.name and path.with_name(first) in paths


def _open(given: Any, source: str) -> Any:
    mne = optional("mne", "Deconvolving recordings")
    if isinstance(given, Path):
        with parsing(given, "a continuous recording"):
            return mne.io.read_raw(given, verbose="error")
    if not isinstance(given, mne.io.BaseRaw):
        raise ValueError(
            f"The recording of {source} is of type {type(given).__name__}. Deconvolution needs the continuous "
            "recording: MNE Raws, their files, or what sim.continuous returns."
        )
    return given


def _from_raw(given: Any, labels: dict[str, str], picks: Picks | None, layouts: dict[Any, xr.DataArray]) -> Continuous:
    """Recordings with the same channels share one of the `layouts`."""
    source = str(given) if isinstance(given, Path) else ", ".join(map(" ".join, labels.items()))
    raw = _open(given, source)
    types, sfreq, positions = raw.get_channel_types(), raw.info["sfreq"], head_positions(raw)
    if (key := (*raw.ch_names, *types, None if positions is None else positions.tobytes())) not in layouts:
        about = {"types": types, "units": [UNITS.get(kind, "") for kind in types], "positions": positions}
        whole = recording(np.empty((0, len(types))), raw.ch_names, {}, pd.DataFrame(), **about)
        wanted = data_types(types, source) if picks is None else picks
        layouts[key] = pick(whole, wanted, source, numbers_are_names=False)
    layout = layouts[key]
    chosen = np.array([raw.ch_names.index(name) for name in layout.indexes["channel"]])
    # A format that cannot be read in parts is opened again later, so that only one subject is ever in memory.
    reader = partial(_raw_reader, given if raw.preload else raw, source, chosen)
    events, bad_spans, breaks = _annotated(raw)
    return Continuous(source, labels, layout, sfreq, raw.n_times, events, reader, raw.first_samp, bad_spans, breaks)


def _annotated(raw: Any) -> tuple[pd.DataFrame, list[tuple[int, int]], list[int]]:
    """The events, bad spans and breaks among a Raw's annotations."""
    notes = raw.annotations
    onsets, texts = notes.onset - raw.first_time, [str(text) for text in notes.description]
    bad, broken = (np.array([bool(word.match(text)) for text in texts], bool) for word in (_BAD, _BREAK))
    starts, stops = (np.rint(ends * raw.info["sfreq"]).astype(int) for ends in (onsets, onsets + notes.duration))
    kept, extras = ~bad & ~broken, getattr(notes, "extras", ())
    columns = {"onset": onsets, "event": np.array(texts, dtype=object)}
    columns |= {"duration": notes.duration} if notes.duration[kept].any() else {}
    events = pd.DataFrame(map(dict, extras)).assign(**columns) if any(extras) else pd.DataFrame(columns)
    return events[kept], list(zip(starts[bad], stops[bad])), starts[broken].tolist()


def _raw_reader(given: Any, source: str, chosen: np.ndarray) -> Callable[[int, int], np.ndarray]:
    """Pending projectors are applied and bad channels are NaN, as in `from_mne`."""
    raw, projector = _open(given, source), None
    if not all(projector["active"] for projector in raw.info["projs"]):
        mne = optional("mne", "Applying projectors")
        identity = mne.io.RawArray(np.eye(len(raw.ch_names)), raw.info.copy(), verbose="error")
        projector = identity.apply_proj(verbose="error").get_data()[chosen]
    bad = np.isin(np.array(raw.ch_names)[chosen], raw.info["bads"])

    def read(start: int, stop: int) -> np.ndarray:
        values = raw.get_data(chosen if projector is None else None, int(start), int(stop))
        values = values if projector is None else projector @ values
        return np.where(bad[:, None], np.nan, values) if bad.any() else values

    return read


def _simulated(study: xr.Dataset, picks: Picks | None) -> list[Continuous]:
    if not {"signal", "onset"} <= set(study.data_vars) or "sfreq" not in study["signal"].attrs:
        raise ValueError("A Dataset of recordings must be what sim.continuous returns, with signal and onset.")
    signal = study["signal"].transpose("recording", ..., "time")
    signal = signal if picks is None else pick(signal, picks, "The simulation")
    layout = signal.isel(time=0, drop=True).isel(recording=slice(0)).drop_vars("recording").rename(recording="trial")
    layout.attrs, sfreq = {key: value for key, value in signal.attrs.items() if key != "sfreq"}, signal.attrs["sfreq"]
    table = trial_table(study["onset"]).assign(onset=study["onset"].values - signal["time"].values[0])
    found = []
    for subject, values in zip(signal["recording"].values.tolist(), signal.variable):
        events, reader = table[table["subject"] == subject], partial(_array_reader, values)
        found.append(
            Continuous(f"subject {subject}", {"subject": subject}, layout, sfreq, values.shape[-1], events, reader)
        )
    return found


def _array_reader(signal: xr.Variable) -> Callable[[int, int], np.ndarray]:
    values = np.atleast_2d(signal.values)
    return lambda start, stop: values[:, start:stop]


def _thresholds(reject: Any, one: Continuous) -> np.ndarray | None:
    """Each channel's largest allowed range."""
    if reject is None:
        return None
    limits = list(reject.values()) if isinstance(reject, Mapping) else [reject]
    if not all(isinstance(limit, Real) and not isinstance(limit, bool) and float(limit) > 0 for limit in limits):
        raise ValueError(f"reject= is {reject!r}. Give a positive range, or one per type, as in {{'eeg': 150e-6}}.")
    size = one.layout.sizes.get("channel", 1)
    types = np.broadcast_to(one.layout["ch_type"].values if "ch_type" in one.layout.coords else "eeg", size)
    if not isinstance(reject, Mapping):
        if len(set(channel_units(one.layout))) > 1:
            raise ValueError(f"One threshold cannot suit {examples(set(types))}. Give reject= one for each type.")
        return np.full(size, float(reject))
    if absent := [kind for kind in reject if kind not in types]:
        raise ValueError(
            f"reject= names {examples(absent)}, but the channels chosen of {one.source} are {examples(set(types))}. "
            "Add that type to picks=, or mark its artefacts with BAD annotations."
        )
    return np.array([reject.get(kind, np.inf) for kind in types])

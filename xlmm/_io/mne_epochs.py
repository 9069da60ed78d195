"""MNE's Epochs, EpochsTFR and EpochsSpectrum, in memory and in FIF files."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xlmm._io.channels import Picks, pick, unknown_picks
from xlmm._io.columns import warn_of_slips
from xlmm._io.combine import Part, combine
from xlmm._io.estimates import as_study, from_estimates
from xlmm._io.messages import examples, optional, parsing
from xlmm._io.metadata import Metadata, flat, join_tables
from xlmm._io.recording import check, recording, with_condition, with_labels, with_subject
from xlmm._io.units import square
from xlmm._warnings import warn

_NOT_DATA = {
    *("stim", "eog", "ecg", "emg", "misc", "resp", "bio", "temperature", "gsr", "eyegaze"),
    *("chpi", "exci", "ias", "syst", "ref_meg", "dipole", "gof"),
}
UNITS = dict.fromkeys(("eeg", "ecog", "seeg", "dbs", "eog", "ecg", "emg", "bio"), "V") | {
    "mag": "T",
    "ref_meg": "T",
    "grad": "T/m",
    "csd": "V/m^2",
    "hbo": "M",
    "hbr": "M",
}


def from_mne(
    epochs: Any,
    *,
    picks: Picks | None = None,
    metadata: Metadata | None = None,
    on: str | Sequence[str] | None = None,
    src: Any = None,
    labels: Any = None,
    times: Any = None,
) -> xr.DataArray:
    """Turn MNE epochs, source estimates or label time courses into single trials.

    Channels are aligned by name. One that is marked bad or is absent for a subject is NaN for that
    subject alone. Values stay in MNE's SI units. Pending projectors are applied, as MNE does on reading a file.

    Parameters
    ----------
    epochs : Epochs, EpochsTFR or EpochsSpectrum, or a list or a mapping of them
        A mapping is ``{subject: epochs}``, or ``{subject: [epochs, ...]}`` for several runs. In a list,
        each item without a ``subject`` in its metadata is a subject of its own: "1", "2", ...
        In place of each Epochs may stand a list of single-trial source estimates (surface, volume or mixed),
        all on one source space, or of (label, time) arrays. A generator of them is streamed to a temporary file.
    picks : str, list or slice, optional
        Channel names, types, groups such as ``"meg"``, or indices to keep, as in MNE. By default brain
        signals: no stimulus, EOG, ECG, EMG or miscellaneous channels, and pupil size only where there is
        nothing else.
    metadata, on : optional
        Trial tables to join and their key columns, as in `read_epochs`.
    src : mne.SourceSpaces or its file, optional
        The estimates' source space, which gives positions and neighbours.
    labels : list of mne.Label or of str, optional
        The rows of label time courses. With estimates and `src`, the labels whose time courses are extracted.
    times : array, optional
        The times of label time courses, in seconds.

    Returns
    -------
    DataArray
        Over (trial, channel, time), with ``freq`` for spectral data. Along ``trial`` lie ``subject``,
        the columns of ``epochs.metadata``, ``epoch`` (``epochs.selection``) and ``event`` (the event's
        name, also called ``condition`` unless you have such a column). Along ``channel`` lie ``ch_type``
        and the positions ``x``, ``y``, ``z``. Estimates give (trial, source, time), lazily if streamed, with
        ``structure`` and ``vertex`` along ``source``.

    Examples
    --------
    >>> import mne, numpy as np, xlmm
    >>> info = mne.create_info(["Cz", "Pz", "EOG"], 100.0, ["eeg", "eeg", "eog"])
    >>> epochs = mne.EpochsArray(np.zeros((4, 3, 10)), info, verbose=False)
    >>> eeg = xlmm.from_mne({"05": epochs, "07": epochs})
    >>> dict(eeg.sizes), eeg.attrs["units"]
    ({'trial': 8, 'channel': 2, 'time': 10}, 'V')
    """
    epochs, study = as_study(epochs)
    if study is not None:
        if picks is not None:
            raise ValueError("picks= chooses channels. Choose sources with in_label() in MNE, or with .sel afterwards.")
        return join_tables(from_estimates(study, src, labels, times), metadata, on)
    if given := [
        f"{name}=" for name, value in {"src": src, "labels": labels, "times": times}.items() if value is not None
    ]:
        raise ValueError(
            f"{' and '.join(given)} is for lists of single-trial source estimates, but from_mne got none. Make them "
            "with mne.minimum_norm.apply_inverse_epochs; a generator can be read only once."
        )
    epochs = list(epochs) if isinstance(epochs, Iterator) and not hasattr(epochs, "info") else epochs
    parts = []
    if isinstance(epochs, Mapping):
        for subject, runs in epochs.items():
            for one in runs if isinstance(runs, list | tuple) else [runs]:
                data = _convert(one, f"subject {subject}", picks)
                parts.append(Part(f"subject {subject}", with_labels(data, {"subject": str(subject)})))
    elif isinstance(epochs, list | tuple):
        parts = [Part(f"item {i}", _convert(one, f"item {i}", picks)) for i, one in enumerate(epochs, 1)]
        stated = shared_subjects([subject_code(one) for one in epochs])
        for i, (source, data) in enumerate(parts):
            if "subject" not in data.coords:
                parts[i] = Part(source, with_labels(data, {"subject": stated[i] if stated else str(i + 1)}))
    else:
        parts = [Part("The data", _convert(epochs, "The data", picks))]
    if not parts:
        raise ValueError(f"from_mne got an empty {type(epochs).__name__}. Give it one Epochs per subject.")
    data = combine(parts)
    if unknown := unknown_picks(data, picks):
        warn(f"No recording has the picked channels {examples(unknown)}.")
    return with_condition(join_tables(data, metadata, on))


def subject_code(epochs: Any) -> str:
    """The subject's code in the recording's info. Anonymising makes it "0"."""
    code = str((epochs.info.get("subject_info") or {}).get("his_id") or "")
    return "" if code == "0" else code


def shared_subjects(codes: list[str]) -> list[str]:
    """The codes, if they show that subjects have several recordings. One code for all is a lab's placeholder."""
    return codes if all(codes) and 1 < len(set(codes)) < len(codes) else []


def read_fif(path: Path, picks: Picks | None) -> xr.DataArray:
    mne = optional("mne", "Reading FIF")
    with parsing(path, "MNE epochs (continuous and averaged files hold none)"), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.filterwarnings("error", "Invalid tag")  # MNE's only sign of a file that ends early
        epochs = mne.read_epochs(path, proj=False, preload=True, verbose="warning")
    data = _convert(epochs, str(path), picks).assign_attrs(subject_code=subject_code(epochs))
    single = data.astype(np.float32)
    return single if np.array_equal(single, data, equal_nan=True) else data


def _convert(epochs: Any, source: str, picks: Picks | None) -> xr.DataArray:
    mne = optional("mne", "from_mne")
    spectral = isinstance(epochs, mne.time_frequency.EpochsTFR | mne.time_frequency.EpochsSpectrum)
    if not spectral and not isinstance(epochs, mne.BaseEpochs):
        raise ValueError(
            "Expected MNE Epochs, EpochsTFR, EpochsSpectrum or a list of source estimates, "
            f"got {type(epochs).__name__}. Cut a "
            "continuous recording into epochs and do not average them; for files use read_epochs."
        )
    if not spectral and not epochs.preload:
        epochs = epochs.copy().drop_bad(verbose="error")  # only now is it known which trials remain
    if len(epochs.data if spectral else epochs.events) == 0:
        raise ValueError(f"{source} is empty: all its epochs were dropped. Leave it out.")
    if not spectral and not all(projector["active"] for projector in epochs.info["projs"]):
        with mne.use_log_level("error"):
            epochs = epochs.copy().load_data().apply_proj()
    values = epochs.data if spectral else epochs.get_data(copy=False, verbose="error")
    axes = {"freq": epochs.freqs} if spectral else {}
    if not isinstance(epochs, mne.time_frequency.EpochsSpectrum):
        axes["time"] = epochs.times
    if values.ndim != 2 + len(axes):
        raise ValueError(f"{source} has separate tapers or segments. Compute power, which averages them.")
    types = epochs.get_channel_types()
    units = [UNITS.get(kind, "") for kind in types]
    if spectral:
        units = [_spectral_unit(epochs, unit, "time" in axes) for unit in units]
    trials = _trials(epochs, len(values), source)
    data = recording(values, epochs.ch_names, axes, trials, types=types, units=units, positions=head_positions(epochs))
    data = pick(data, data_types(types, source) if picks is None else picks, source, numbers_are_names=False).copy()
    data.values[:, np.isin(data["channel"], epochs.info["bads"])] = np.nan
    return check(with_subject(data), source)


def data_types(types: list[str], source: str) -> list[str]:
    kept = set(types) - _NOT_DATA
    if not kept:
        raise ValueError(f"{source} has no data channels, only {examples(set(types))}. Choose some with picks=.")
    return sorted(kept - {"pupil"} or kept)


def _spectral_unit(spectral: Any, unit: str, over_time: bool) -> str:
    """The unit of power; unknown for phases and after a baseline correction, which MNE does not record."""
    if getattr(spectral, "baseline", None) is not None or np.real(spectral.data).min() < 0:
        return ""
    return square(unit) + ("" if over_time or not unit else "/Hz")


def _trials(epochs: Any, n_trials: int, source: str) -> pd.DataFrame:
    columns = pd.DataFrame(index=range(n_trials)) if epochs.metadata is None else flat(epochs.metadata)
    warn_of_slips(columns, source)
    added: dict[str, Any] = {}
    if epochs.events is not None:
        names = {code: name for name, code in (epochs.event_id or {}).items()}
        added["event"] = pd.Series([names.get(code, str(code)) for code in epochs.events[:, 2]], dtype=object)
    added["epoch"] = np.arange(n_trials) if epochs.selection is None else np.asarray(epochs.selection)
    return columns.assign(**{name: column for name, column in added.items() if name not in columns})


def head_positions(epochs: Any) -> np.ndarray:
    """In the head's frame; MEG sensors are stored in the device's."""
    mne = optional("mne", "from_mne")
    channels, to_head = epochs.info["chs"], epochs.info["dev_head_t"]
    positions = np.array([channel["loc"][:3] for channel in channels])
    positions[np.all(positions == 0, axis=1)] = np.nan
    in_device = [channel["coord_frame"] == mne.io.constants.FIFF.FIFFV_COORD_DEVICE for channel in channels]
    if to_head is not None and any(in_device):
        positions[in_device] = mne.transforms.apply_trans(to_head, positions[in_device])
    return positions

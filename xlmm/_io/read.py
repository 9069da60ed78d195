"""From paths to one labelled array."""

import re
from collections import Counter
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr

from xlmm._io import names
from xlmm._io.arrays import read_array
from xlmm._io.brainvision import read_brainvision
from xlmm._io.channels import Picks, keep_channels, pick, unknown_picks
from xlmm._io.combine import Part, combine
from xlmm._io.dataframe import Names, table_to_array
from xlmm._io.eeglab import read_eeglab
from xlmm._io.fieldtrip import read_fieldtrip
from xlmm._io.marks import Marks
from xlmm._io.messages import examples
from xlmm._io.metadata import Metadata, join_tables
from xlmm._io.mne_epochs import read_fif, shared_subjects
from xlmm._io.names import PathLike
from xlmm._io.recording import channel_units, check, in_window, with_condition, with_labels, with_subject, with_units
from xlmm._io.sidecars import with_bids_channels, with_bids_positions, with_positions
from xlmm._io.table import TABLE_SUFFIXES, read_table
from xlmm._io.units import PER_SECOND, spell
from xlmm._warnings import warn

Paths = PathLike | Iterable[PathLike]
_ARRAY_SUFFIXES = (".nc", ".nc4", ".netcdf", ".cdf", ".zarr")
_HEADERS = {".fdt": ".set", ".vmrk": ".vhdr", ".dat": ".vhdr", ".eeg": ".vhdr", ".seg": ".vhdr"}


@dataclass(frozen=True)
class _Options:
    picks: Picks | None
    window: tuple[float | None, float | None]
    variable: str | None
    layout: dict[str, Any]
    text: dict[str, Any]


def read_epochs(
    path_or_paths: Paths | Mapping[Any, Paths],
    *,
    metadata: Metadata | None = None,
    on: Names | None = None,
    pattern: str | None = None,
    picks: Picks | None = None,
    tmin: float | None = None,
    tmax: float | None = None,
    units: str | None = None,
    positions: PathLike | None = None,
    variable: str | None = None,
    value: Names | None = None,
    trial: Names | None = None,
    dims: Sequence[str] | Mapping[str, str] | None = None,
    time_unit: str | None = None,
    encoding: str | None = None,
    decimal: str | None = None,
    keep_marked: bool = False,
) -> xr.DataArray:
    """Read epoched files, and their trial tables, as single trials.

    Reads MNE ``-epo.fif``, EEGLAB ``.set``, FieldTrip ``.mat``, segmented BrainVision ``.vhdr``, NetCDF,
    Zarr, and long or wide CSV, TSV and xlsx tables. Channels are aligned by name and converted to the
    first file's unit. Files whose time axes differ are refused.

    Parameters
    ----------
    path_or_paths : path, glob, list of them, or mapping
        A mapping is ``{subject: paths}``. Otherwise the subject comes from `pattern`, the file's own
        ``subject`` column, a BIDS name (``sub-05_...``), ``EEG.subject`` or the file's stem, in that order.
    metadata : path, glob, DataFrame, list of them, or {subject: table}, optional
        Tables of trials, subjects or items. Each is joined on the columns that it shares with the trials
        if those tell its rows apart, else by order within each subject, where the counts must match.
    on : str or list of str, optional
        The key columns, in place of the shared ones. A numeric key that the trials lack gives their order.
    pattern : str, optional
        A template for the paths, such as ``"{subject}_{condition}.set"``. Each field becomes a coordinate.
    picks : str, list or slice, optional
        Channel names, types such as ``"eeg"``, groups such as ``"meg"``, or indices to keep. By default a
        FIF file's data channels, and all but the trigger channels of other files.
    tmin, tmax : float, optional
        Keep the times from `tmin` to `tmax` seconds, both included.
    units : str, optional
        The signal's unit in files that state none, such as ``"uV"``.
    positions : path, optional
        A table of ``name``, ``x``, ``y`` and ``z``. By default the files' own positions, or else those of
        a BIDS ``_electrodes.tsv`` beside them.
    variable : str, optional
        The variable to read, where a FieldTrip, NetCDF or Zarr file holds several.
    value, trial, dims, time_unit : optional
        The layout of signals in tables, as in `from_dataframe`.
    encoding : str, optional
        The encoding of text tables that are not UTF-8 and have no byte-order mark.
    decimal : {".", ","}, optional
        The decimal mark of text tables, where a number such as ``1,250`` leaves it open.
    keep_marked : bool
        Keep the trials that EEGLAB, ERPLAB or BrainVision Analyzer marked as artefacts, and tell them by
        the coordinate ``marked``. By default they are left out, once the tables are joined, with a warning.

    Returns
    -------
    DataArray
        Over ``trial`` and the files' dimensions, with times in seconds. Along ``trial`` lie ``subject``,
        ``event`` (the time-locking event, also called ``condition`` unless you have such a column), the
        files' own trial fields and the tables' columns.

    Examples
    --------
    >>> import pathlib, tempfile, xlmm
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     for subject in ("05", "07"):
    ...         path = pathlib.Path(folder, f"sub-{subject}_pupil.csv")
    ...         _ = path.write_text("epoch,time,size\\n0,0.0,3.1\\n0,0.5,3.4\\n1,0.0,2.9\\n1,0.5,3.0\\n")
    ...     pupil = xlmm.read_epochs(f"{folder}/sub-*.csv")
    >>> dict(pupil.sizes), pupil["subject"].values.tolist()
    ({'trial': 4, 'time': 2}, ['05', '05', '07', '07'])
    """
    files = _files(path_or_paths, pattern)
    text: dict[str, Any] = {"encoding": encoding, "decimal": decimal}
    layout = {"value": value, "trial": trial, "dims": dims, "time_unit": time_unit}
    options = _Options(picks, (tmin, tmax), variable, layout, text)
    _check_options(list(files), options, has_tables=metadata is not None or positions is not None)
    parts, marks, stated = [], Marks(keep_marked), set()
    for path, given in files.items():
        data = marks.take(_crop(_read(path, options), tmin, tmax, path), path.name)
        stated |= set(channel_units(data))
        if units is not None:
            data = with_units(data, [unit or units for unit in channel_units(data)])
        if positions is None:
            data = with_bids_positions(data, path)
        inferred = {name: label for name, label in names.bids_entities(path).items() if name not in data.coords}
        parts.append(Part(str(path), with_labels(data, inferred | given)))
    if units is not None and not stated & {"", spell(units)}:
        warn(f"units={units!r} has no effect: it is for files that state no unit, and these are in {examples(stated)}.")
    file_names = _stated_subjects(parts, files)
    guessed = _guess_subjects(parts)
    data = combine(parts)
    if positions is not None:
        data = with_positions(data, names.expand(positions)[0])
    if unknown := unknown_picks(data, picks):
        warn(f"No file has the picked channels {examples(unknown)}.")
    file_names |= {subject: subject for subject in guessed}
    own_labels = len(files) == 1 and _is_array(next(iter(files)))
    join = partial(join_tables, metadata=metadata, on=on, file_names=file_names, trial_is_key=own_labels, **text)
    data = _joined_and_cleaned(data, join, marks)
    if len(guessed) > 1 and set(guessed) <= set(data["subject"].values):
        names.warn_of_crossed_names(guessed)
    tabular = all(_is_array(path) or path.suffix.lower() in TABLE_SUFFIXES for path in files)
    return data if tabular else with_condition(data)


def _check_options(files: list[Path], options: _Options, has_tables: bool) -> None:
    """Name the arguments that apply to none of the files."""
    if options.layout["time_unit"] not in (None, *PER_SECOND):
        raise ValueError(f"time_unit must be 's' or 'ms', not {options.layout['time_unit']!r}.")
    tables = any(path.suffix.lower() in TABLE_SUFFIXES for path in files)
    arrays = any(map(_is_array, files))
    applies = dict.fromkeys(options.layout, tables) | dict.fromkeys(options.text, tables or has_tables)
    applies |= {"time_unit": tables or arrays, "variable": arrays or any(p.suffix.lower() == ".mat" for p in files)}
    given = options.layout | options.text | {"variable": options.variable}
    if idle := [f"{name}=" for name, value in given.items() if value is not None and not applies[name]]:
        warn(f"{' and '.join(idle)} has no effect on files such as {files[0].name}, which describe themselves.")


def _joined_and_cleaned(data: xr.DataArray, join: Callable[[xr.DataArray], xr.DataArray], marks: Marks) -> xr.DataArray:
    """A trial table has a row for each epoch of the file, or else for each that is not marked."""
    try:
        joined = join(data)
    except ValueError as error:
        if marks.keep or not marks.marked.any():
            raise
        try:
            data = join(marks.apply(data))
        except ValueError:
            raise error from None
    else:
        data = marks.apply(joined)
    marks.report()
    return data


def _files(paths: Paths | Mapping[Any, Paths], pattern: str | None) -> dict[Path, dict[str, str]]:
    """Each file to read, with the labels that the user gave it."""
    if isinstance(paths, Mapping):
        found = [(path, {"subject": str(key)}) for key, given in paths.items() for path in names.expand(given)]
    else:
        found = [(path, {}) for path in names.expand(paths if isinstance(paths, Iterable) else [paths])]
    if not found:
        raise ValueError("read_epochs got no paths. Check the folder and the glob that should list the files.")
    if twice := [str(path) for path, count in Counter(path.resolve() for path, _ in found).items() if count > 1]:
        raise ValueError(f"The files {examples(twice, 3)} are given twice, which would count their trials twice.")
    headers = {path.with_suffix(path.suffix.lower()) for path, _ in found}
    files = {}
    for path, labels in found:
        # A glob such as s01.* also finds the files that a header reads for itself.
        if not (path.suffix.lower() in _HEADERS and path.with_suffix(_HEADERS[path.suffix.lower()]) in headers):
            files[path] = (names.match_pattern(path, pattern) if pattern else {}) | labels
    return {path: labels for path, labels in files.items() if not _continues(path, files)}


def _continues(path: Path, files: Iterable[Path]) -> bool:
    """Whether this is a later piece of a split FIF file, which MNE reads along with the first."""
    first = re.sub(r"(?<=epo)-\d+(?=\.fif)|(?<=_split-)\d+(?=_epo\.fif)", _first_piece, path.name)
    return first != path.name and path.with_name(first) in files


def _first_piece(number: re.Match[str]) -> str:
    return "" if number[0].startswith("-") else "01"


def _is_array(path: Path) -> bool:
    return path.suffix.lower() in _ARRAY_SUFFIXES or any((path / n).exists() for n in ("zarr.json", ".zgroup"))


def _read(path: Path, options: _Options) -> xr.DataArray:
    suffix = path.suffix.lower()
    if _is_array(path):
        data = read_array(path, options.variable, options.layout["time_unit"])
    elif path.is_dir():
        raise ValueError(f"{path} is a folder. Name the files in it, as in '{path / '*-epo.fif'}'.")
    elif path.name.lower().endswith((".fif", ".fif.gz")):
        return read_fif(path, options.picks)
    elif suffix == ".set":
        data = read_eeglab(path)
    elif suffix == ".mat":
        data = read_fieldtrip(path, options.variable, options.window)
    elif suffix == ".vhdr":
        data = read_brainvision(path)
    elif suffix in TABLE_SUFFIXES:
        data = table_to_array(read_table(path, **options.text), str(path), **options.layout)
    elif suffix in _HEADERS:
        raise ValueError(f"{path} is read through its header. Give {path.with_suffix(_HEADERS[suffix])} instead.")
    else:
        raise ValueError(
            f"{path} is of a type that xlmm does not read. It reads epochs from .fif, .set, .mat, .vhdr, "
            ".nc, .zarr, .csv, .tsv and .xlsx; cut other recordings into epochs with MNE and use from_mne."
        )
    data = with_bids_channels(data, path)
    if options.picks is not None:
        data = pick(data, options.picks, str(path))
    elif "ch_type" in data.coords and data["ch_type"].dims == ("channel",):
        data = keep_channels(data, data["ch_type"].values != "stim")
    return with_subject(check(data, str(path)))


def _crop(data: xr.DataArray, tmin: float | None, tmax: float | None, path: Path) -> xr.DataArray:
    if tmin is None and tmax is None:
        return data
    if "time" not in data.indexes:
        raise ValueError(f"{path} has no time axis to crop; its dimensions are {examples(data.dims)}.")
    if data["time"].dtype.kind not in "iuf":
        raise ValueError(f"{path} has times of type {data['time'].dtype}, and tmin= and tmax= are seconds.")
    return data.isel(time=in_window(data["time"].values, tmin, tmax, str(path)))


def _stated_subjects(parts: list[Part], files: dict[Path, dict[str, str]]) -> dict[str, str]:
    """Use the codes of FIF files that share a subject. Returns the stem of each subject that its own file names."""
    codes = shared_subjects([part.data.attrs.pop("subject_code", "") for part in parts])
    stems = {}
    for i, (path, given) in enumerate(files.items()):
        source, data = parts[i]
        coded = bool(codes) and "subject" not in data.coords
        if coded:
            parts[i] = Part(source, data := with_labels(data, {"subject": codes[i]}))
        named_in_header = path.suffix.lower() == ".set" and "subject" not in given | names.bids_entities(path)
        if (coded or named_in_header) and "subject" in data.coords:
            stems[data["subject"].values[0]] = names.stem(path)
    return stems


def _guess_subjects(parts: list[Part]) -> list[str]:
    """Name the parts that have no subject yet after their files."""
    unnamed = [i for i, part in enumerate(parts) if "subject" not in part.data.coords]
    labels = names.subjects_from_stems([Path(parts[i].source) for i in unnamed])
    for i, subject in zip(unnamed, labels):
        parts[i] = Part(parts[i].source, with_labels(parts[i].data, {"subject": subject}))
    return labels

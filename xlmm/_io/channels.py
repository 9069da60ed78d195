"""Channel types, in MNE's words, and choosing channels as MNE does."""

import re
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xlmm._adjacency.labels import sensor_key
from xlmm._io.messages import examples
from xlmm._io.names import plain
from xlmm._io.recording import channel_units, with_units
from xlmm._io.units import in_base, spell

Picks = str | int | slice | Sequence[str] | Sequence[int]
_BY_NAME = {
    "eog": r"[hvrlb]?-?eog.*|eog[hv]",
    "ecg": r"e[ck]g.*",
    "emg": r"emg.*",
    "misc": r"exg ?\d+|gsr\d?|erg\d|resp|plet|temp",
    "stim": r"status|trigger|trig|stim|sti ?\d+",
}
# The words of BIDS, FieldTrip and EEGLAB, without case or punctuation.
_BY_STATEMENT = {
    "eeg": r"eeg|scalp",
    "ecog": r"ecog|ieeg",
    "seeg": r"seeg|lfp",
    "dbs": r"dbs",
    "mag": r"meg|mag|megmag|meggrad|megaxial|meggradaxial",
    "grad": r"grad|megplanar|meggradplanar",
    "ref_meg": r"megref.*|ref(meg|mag|grad|planar)",
    "fnirs_cw_amplitude": r"f?nirs|nirscwamplitude",
    "fnirs_od": r"nirscwopticaldensity",
    "hbo": r"(nirscw)?hbo",
    "hbr": r"(nirscw)?hbr",
    "eog": r"[hv]?eog[hv]?",
    "ecg": r"e[ck]g",
    "emg": r"emg",
    "stim": r".*trig(ger)?|stim|status|event|marker",
    "eyegaze": r"eye|eyegaze|eyetrack(er)?|gaze",
    "pupil": r"pupil",
    "resp": r"resp(iration)?",
    "gsr": r"gsr|eda",
    "temperature": r"temp(erature)?",
    "bio": r"bio|ppg|pulse",
    "chpi": r"chpi|hlu|headloc.*|fiterr",
    "misc": r"misc|other|megother|aux|ref|fid|adc|dac|audio|pd|sysclock|clock|analog|digital|accel|gyro|null|etc",
}
_FNIRS = r"hb[or]|fnirs_.*"
BRAIN = re.compile(rf"eeg|csd|mag|grad|ecog|seeg|dbs|{_FNIRS}")
_GROUPS = {
    "all": ".*",
    "data": f"{BRAIN.pattern}|ref_meg",
    "data_or_ica": f"{BRAIN.pattern}|ref_meg",
    "meg": "mag|grad",
    "fnirs": _FNIRS,
    "eyetrack": "eyegaze|pupil",
}
_PLANAR = {"planar1": "2", "planar2": "3"}  # the last digit of a Neuromag gradiometer's name


def _matching(patterns: dict[str, str], text: str) -> str | None:
    return next((kind for kind, pattern in patterns.items() if re.fullmatch(pattern, text)), None)


def stated_type(word: Any) -> str | None:
    """MNE's name for a type that a file states."""
    return _matching(_BY_STATEMENT, plain(word or ""))


def channel_types(names: Sequence[str], stated: Sequence[Any] = (), units: Sequence[str] = ()) -> list[str]:
    """Each channel's type: the stated one, else what its unit allows, else what its name suggests."""
    words = [plain(word or "") for word in stated] or [""] * len(names)
    known = [stated_type(word) for word in words]
    # Importers that know no types call every channel EEG, and some labs use the field for regions of the cap.
    filled_in = set(known) == {"eeg"}
    are_types = any(BRAIN.fullmatch(kind or "") for kind in known)
    types = []
    for name, word, kind, unit in zip(names, words, known, units or [""] * len(names)):
        guess = _matching(_BY_NAME, name.casefold())
        if kind and not (filled_in and guess and not name.casefold().startswith("exg")):
            types.append(kind)
        elif not kind and are_types and word not in ("", "unknown", "na", "none"):
            types.append("misc")
        else:
            types.append(guess or _by_unit(unit))
    return types


def _by_unit(unit: str) -> str:
    return {"": "eeg", "V": "eeg", "V^2": "eeg", "T": "mag", "T/m": "grad"}.get(in_base(spell(unit))[0], "misc")


def _picked(data: xr.DataArray, word: Any) -> np.ndarray:
    """Which channels have this name, this type, or a type of this group."""
    key = sensor_key(word)
    names = [sensor_key(name) for name in data["channel"].values]
    if "ch_type" in data.coords:
        types = [str(kind).casefold() for kind in np.broadcast_to(data["ch_type"].values, len(names))]
    else:
        types = channel_types([str(name) for name in data["channel"].values]) if key in _GROUPS else [""] * len(names)
    group = _GROUPS.get(key, re.escape(key))
    return np.array(
        [
            name == key or bool(re.fullmatch(group, kind)) or (kind == "grad" and name[-1:] == _PLANAR.get(key))
            for name, kind in zip(names, types)
        ]
    )


def _listed(picks: Any) -> list[Any]:
    return [picks] if isinstance(picks, str | Integral) else list(picks)


def pick(data: xr.DataArray, picks: Picks, source: str, *, numbers_are_names: bool = True) -> xr.DataArray:
    """The channels with these names, types or indices. A name that is absent is no error: others may have it."""
    if "channel" not in data.dims:
        raise ValueError(f"{source} has no channels to pick from; its dimensions are {examples(data.dims)}.")
    size = data.sizes["channel"]
    wanted = list(range(size)[picks]) if isinstance(picks, slice) else _listed(picks)
    if not wanted:
        raise ValueError(f"picks={picks!r} chooses none of the {size} channels of {source}. Leave it out to keep all.")
    matches = [_picked(data, word) for word in wanted]
    as_names = numbers_are_names and not isinstance(picks, slice) and np.any(matches)
    if not as_names and all(isinstance(one, Integral) and not isinstance(one, bool) for one in wanted):
        if not all(-size <= one < size for one in wanted):
            raise ValueError(f"{source} has {size} channels, counted from 0, so it lacks some of {examples(wanted)}.")
        return keep_channels(data, np.isin(np.arange(size), np.mod(wanted, size)))
    if not np.any(matches):
        known = dict.fromkeys(
            one for name in ("ch_type", "channel") if name in data.coords for one in np.ravel(data[name].values)
        )
        raise ValueError(f"{source} has no channel or type {examples(wanted)}. It has {examples(known, 12)}.")
    return keep_channels(data, np.any(matches, axis=0))


def unknown_picks(data: xr.DataArray, picks: Picks | None) -> list[str]:
    """The names and types that chose nothing."""
    if picks is None or isinstance(picks, slice):
        return []
    return [word for word in _listed(picks) if isinstance(word, str) and not _picked(data, word).any()]


def keep_channels(data: xr.DataArray, kept: Any) -> xr.DataArray:
    if np.all(kept):
        return data
    data = data.isel(channel=np.flatnonzero(kept))
    return with_units(data, channel_units(data))

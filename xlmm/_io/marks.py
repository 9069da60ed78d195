"""Trials and channels that a file marks as artefacts, but still holds."""

from dataclasses import dataclass, field

import numpy as np
import xarray as xr

from xlmm._io.messages import examples
from xlmm._warnings import warn

# A reader gives this coordinate, over trial or over (trial, channel).
MARKED = "xlmm_marked"
MARKED_CHANNELS = "xlmm_marked_channels"


@dataclass
class Marks:
    """What the files of one call have marked, gathered for one warning."""

    keep: bool
    trials: list[np.ndarray] = field(default_factory=list)
    counts: dict[str, str] = field(default_factory=dict)
    blanked: dict[str, None] = field(default_factory=dict)
    n_blanked: int = 0

    def take(self, data: xr.DataArray, source: str) -> xr.DataArray:
        """Note one file's marked trials, and make its marked channels NaN."""
        marked = data[MARKED].values if MARKED in data.coords else np.zeros(data.sizes["trial"], dtype=bool)
        self.trials.append(marked)
        if marked.any():
            self.counts[source] = f"{marked.sum()} in {source}"
        if MARKED_CHANNELS in data.coords and not self.keep and (bad := data[MARKED_CHANNELS]).any():
            data = data.where(~bad.variable)
            self.n_blanked += int(bad.any("channel").sum())
            self.blanked |= dict.fromkeys(data["channel"].values[bad.any("trial").values])
        return data.drop_vars([MARKED, MARKED_CHANNELS], errors="ignore")

    @property
    def marked(self) -> np.ndarray:
        return np.concatenate(self.trials)

    def apply(self, data: xr.DataArray) -> xr.DataArray:
        """All files' trials without the marked ones, or with a coordinate that tells them."""
        if self.keep:
            name = "marked" if "marked" not in data.coords else "marked_in_file"
            return data.assign_coords({name: ("trial", self.marked)})
        if self.marked.all():
            raise ValueError(
                f"All {self.marked.size} trials are marked as artefacts. To read them, give keep_marked=True."
            )
        return data.isel(trial=~self.marked) if self.marked.any() else data

    def report(self) -> None:
        notes = []
        if self.counts and not self.keep:
            files = list(self.counts.values())
            notes.append(
                f"Left out {self.marked.sum()} of {self.marked.size} trials, which are marked as artefacts "
                f"({'; '.join(files[:3])}{'; ...' * (len(files) > 3)})."
            )
        if self.blanked:
            notes.append(f"In {self.n_blanked} trials, channels that are marked bad are NaN: {examples(self.blanked)}.")
        if notes:
            warn(" ".join(notes) + " To keep them, give keep_marked=True.")

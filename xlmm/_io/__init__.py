"""From the files and objects that people have to labelled single trials, and back to MNE."""

from xlmm._io.dataframe import from_dataframe
from xlmm._io.evoked import to_mne
from xlmm._io.mne_epochs import from_mne
from xlmm._io.overlap import deconvolve
from xlmm._io.read import read_epochs

__all__ = ["deconvolve", "from_dataframe", "from_mne", "read_epochs", "to_mne"]

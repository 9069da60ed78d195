"""Small files in other programs' formats: four trials of five samples at 100 Hz, with time zero at the second."""

import numpy as np
from scipy.io import savemat


def noise(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def cells(items):
    array = np.empty(len(items), dtype=object)
    for i, item in enumerate(items):
        array[i] = item
    return array


def structs(**fields):
    array = np.empty(len(next(iter(fields.values()))), dtype=[(name, "O") for name in fields])
    for name, values in fields.items():
        array[name] = cells(values)
    return array


def events(**fields):
    usual = {"type": ["go", "stop"] * 2, "latency": 2.0 + 5 * np.arange(4), "epoch": 1.0 + np.arange(4)}
    return structs(**usual | fields)


def eeglab(path, labels=("Cz", "Pz"), types=None, **fields):
    eeg = {"data": noise(4, len(labels), 5).transpose(1, 2, 0), "nbchan": len(labels), "pnts": 5, "trials": 4}
    eeg |= {"srate": 100.0, "xmin": -0.01, "chanlocs": structs(labels=labels, type=types or [""] * len(labels))}
    savemat(path, {"EEG": eeg | {"event": events()} | fields}, appendmat=False)
    return path


def fieldtrip(path, labels=("Cz", "Pz"), **fields):
    raw = {"label": cells(labels), "trial": cells(noise(4, len(labels), 5)), "time": cells([np.arange(5) / 100] * 4)}
    savemat(path, {"data": {name: value for name, value in (raw | fields).items() if value is not None}})
    return path


def brainvision(path, common="SegmentDataPoints=5", channels=("Cz,,1", "Pz,,1"), marks=(), binary=""):
    noise(4, len(channels), 5).transpose(0, 2, 1).astype("<f4").tofile(path.with_suffix(".dat"))
    lines = ["[Common Infos]", "DataFile=$b.dat", "MarkerFile=$b.vmrk", f"NumberOfChannels={len(channels)}"]
    lines += ["SamplingInterval=10000", "SegmentationType=MARKERBASED", common]
    lines += ["[Binary Infos]", "BinaryFormat=IEEE_FLOAT_32", binary, "[Channel Infos]"]
    path.write_text("\n".join(lines + [f"Ch{i}={own}" for i, own in enumerate(channels, 1)]), "utf-8")
    kinds = (("New Segment,", 1), ("Time 0,", 2), ("Stimulus,S  1", 2))
    marks = [f"{kind},{5 * i + at},1,0" for i in range(4) for kind, at in kinds] + list(marks)
    lines = ["[Marker Infos]", *(f"Mk{i}={mark}" for i, mark in enumerate(marks, 1))]
    path.with_suffix(".vmrk").write_text("\n".join(lines))
    return path

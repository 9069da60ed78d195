"""Peak memory of a whole test on 8,196 sources x 100 times x 2,000 trials from generators. It needs 12 GB of disk.

python -m benchmarks.sources [resamples]
"""

import sys
import time
from collections.abc import Iterator

import mne
import numpy as np
import pandas as pd

import xlmm
from benchmarks.measure import in_fresh_process, peak_megabytes
from tests.io.brains import source_spaces

N_SUBJECTS, N_ITEMS, N_TIMES = 20, 100, 100
# Unbalanced, as after rejecting trials, which makes the flip's scores several times as large.
SECOND = np.random.default_rng(0).random((N_SUBJECTS, N_ITEMS)) < 0.5


def subject_trials(src: mne.SourceSpaces, subject: int, effect: np.ndarray) -> Iterator[mne.SourceEstimate]:
    rng = np.random.default_rng(subject)
    own = 0.5 * rng.standard_normal(effect.shape, np.float32)
    for item in range(N_ITEMS):
        values = rng.standard_normal(effect.shape, np.float32) + own + int(SECOND[subject, item]) * effect
        yield mne.SourceEstimate(values, [space["vertno"] for space in src], -0.2, 0.01)


def analyse(n_resamples: int) -> dict[str, float]:
    src = source_spaces("surface", 4098)
    points = np.concatenate([space["rr"][space["vertno"]] for space in src])
    effect = np.zeros((len(points), N_TIMES), np.float32)
    effect[np.linalg.norm(points - points[2000], axis=1) < 0.02, 50:70] = 0.5
    subject, item = np.divmod(np.arange(N_SUBJECTS * N_ITEMS), N_ITEMS)
    table = pd.DataFrame({"subject": subject, "item": item, "condition": np.where(SECOND.ravel(), "b", "a")})
    data = xlmm.from_mne({s: subject_trials(src, s, effect) for s in range(N_SUBJECTS)}, src=src, metadata=table)
    read = {
        "GB on disk": data.nbytes / 1e9,
        "Peak MB, reading": peak_megabytes(),
        "CPU s, reading": time.process_time(),
    }
    result = data.lmm.test("~ condition + (1|subject) + (1|item)", n_resamples=n_resamples, seed=1).compute()
    mask = result.lmm.to_mne()[1]
    found = {"Share of the effect found": mask[effect > 0].mean(), "Features found outside it": mask[effect == 0].sum()}
    whole = {"Peak MB, in all": peak_megabytes(), "CPU s, in all": time.process_time()}
    return {name: float(value) for name, value in (read | whole | found).items()}


if __name__ == "__main__":
    for name, value in in_fresh_process(analyse, int(sys.argv[1]) if sys.argv[1:] else 2000, cores=2).items():
        print(f"{name}: {value:,.4g}")

"""The explorer's redraws on workload W: python -m benchmarks.explorer

A redraw lasts from a control's new value until every picture is encoded and the table is written; the browser's
share is left out. The peer is matplotlib drawing the whole overview anew, as a plain `interact` would.
"""

import io
import time
from collections.abc import Callable, Iterable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np

from benchmarks.workload import FORMULA, workload_w


def milliseconds(action: Callable[[Any], object], values: Iterable) -> list[float]:
    spent = []
    for value in values:
        start = time.process_time()
        action(value)
        spent.append(1000 * (time.process_time() - start))
    return spent


def main() -> None:
    plt.switch_backend("agg")
    result = workload_w().lmm.test(FORMULA, terms=["condition", "Intercept"], n_resamples=199, seed=1)

    def anew(channel: str) -> None:
        result.lmm.plot(channel=channel).savefig(io.BytesIO(), dpi=110)
        plt.close()

    peer = np.median(milliseconds(anew, result["channel"].values[:3]))
    explorer = result.lmm.explore()
    changes = {
        "time": (explorer.places["time"], range(5, 105, 10)),
        "channel": (explorer.places["channel"], range(3, 53, 5)),
        "alpha": (explorer.alpha, np.linspace(0.01, 0.1, 10)),
        "term": (explorer.term, ["Intercept", "condition"] * 5),
        "region": (explorer.regions, [0, 1] * 5),
    }
    print(f"| Change | Median, ms | Slowest of 10, ms | Median / overview ({peer:.0f} ms) |")
    print("|---|---|---|---|")
    for name, (control, values) in changes.items():
        spent = milliseconds(lambda value, control=control: setattr(control, "value", value), values)
        median = np.median(spent)
        print(f"| {name} | {median:.0f} | {max(spent):.0f} | {median / peer:.2f} |")


if __name__ == "__main__":
    main()

"""The progress bar. It says when it waits for the compiler, and announces how long a long run will take."""

import sys
import time
import weakref
from collections import Counter, defaultdict
from collections.abc import Hashable, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

import dask.config
from dask.system import CPU_COUNT
from numba.core import event
from tqdm.auto import tqdm

from xlmm._kernels.compile import is_compiling

COMPILING = "Compiling, once"
_DELAY = 0.5  # seconds of work before a bar appears
_TRIAL = 2.0  # seconds of work from which a run's length is estimated
_LONG = 60.0

_sequel: ContextVar[tuple[float, float]] = ContextVar("sequel", default=(0.0, 0.0))
_open: "weakref.WeakSet[Progress]" = weakref.WeakSet()


@contextmanager
def followed_by(cpu_seconds: float, share: float) -> Iterator[None]:
    """Let estimates include later steps, which cost roughly so much, plus a share of the present one."""
    token = _sequel.set((cpu_seconds, share))
    try:
        yield
    finally:
        _sequel.reset(token)


class Progress(tqdm):  # type: ignore[type-arg]
    """A bar over tasks. Each kind of task is timed apart, since reading a tile and fitting it differ a thousandfold."""

    def __init__(self, description: str, total: int, unit: str = "task") -> None:
        self._title, self._sequel, self._announced = description, _sequel.get(), False
        self._planned: Counter[Hashable] = Counter()
        self._done: Counter[Hashable] = Counter()
        self._seconds: defaultdict[Hashable, float] = defaultdict(float)
        self._workers, self._clock = 1, time.monotonic()
        super().__init__(total=total, desc=description, unit=unit, delay=_DELAY, leave=False, miniters=0)
        _open.add(self)

    def plan(self, keys: Iterable[Hashable], threaded: bool) -> None:
        """Name the tasks that `finish` will report. Without this, `update` counts steps that are taken to be alike."""
        self._planned = Counter(map(_kind, keys))
        self.total = self._planned.total()
        self._workers = (dask.config.get("num_workers", None) or CPU_COUNT) if threaded else 1

    def finish(self, key: Hashable) -> None:
        """Count one task."""
        self._count(_kind(key), 1)

    def update(self, n: Any = 1) -> None:
        """Count `n` steps."""
        self._count(None, n)

    def show_compiler(self) -> None:
        """Say whether the compiler is at work, whose time is no guide to the tasks'."""
        if not self.disable:
            self._clock = time.monotonic()
            self.set_description_str(COMPILING if is_compiling() else self._title, refresh=False)
            super().update(0)

    def _count(self, kind: Hashable, n: int) -> None:
        now = time.monotonic()
        # Until something is done, a cluster may only be waiting for its workers.
        self._seconds[kind] += now - self._clock if n or self.n else 0.0
        self._done[kind] += n
        self._clock = now
        super().update(n)
        if not (self._announced or self.disable) and (message := self._estimate()):
            self._announced = True
            self.write(message, file=sys.stderr)

    def _estimate(self) -> str | None:
        """What to say of a long run, once every thread has finished two of its slowest tasks."""
        spent, slowest = sum(self._seconds.values()), max(self._seconds, key=self._seconds.__getitem__)
        if spent < _TRIAL or self._done[slowest] < 2 * self._workers:
            return None
        planned: dict[Hashable, int] = self._planned or {None: self.total}
        length = sum(self._seconds[kind] / done * planned.get(kind, done) for kind, done in self._done.items() if done)
        later = self._sequel[0] / self._workers + self._sequel[1] * length
        if length - spent + later < _LONG:
            return None
        untimed = sum(count for kind, count in planned.items() if not self._done[kind])
        message = f"{self._title} will take {'at least' if untimed > 0.1 * self.total else 'about'} {_in_words(length)}"
        return f"{message}, and the steps after it roughly {_in_words(later)}." if later else f"{message}."


def _kind(key: Hashable) -> Hashable:
    return key[0] if isinstance(key, tuple) else key


def _in_words(seconds: float) -> str:
    if seconds < 90:
        return f"{max(5, 5 * round(seconds / 5))} seconds"
    return f"{seconds / 60:.0f} minutes" if seconds < 5400 else f"{seconds / 3600:.1f} hours"


class _Compiler(event.Listener):
    def on_start(self, event: Any) -> None:
        for bar in list(_open):
            bar.show_compiler()

    on_end = on_start


event.register("numba:compile", _Compiler())

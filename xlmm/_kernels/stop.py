"""A flag that tells abandoned work to stop. Nothing else can end a thread that is inside a kernel.

A task hands `stop_flag()` to its kernel, which returns early once `stopped(flag)`, and then calls `check_stop()`.
"""

import threading
from typing import Any

import numpy as np
from numba import types
from numba.core import event
from numba.extending import intrinsic, register_jitable

_thread = threading.local()


class Stopped(BaseException):
    """Nobody waits for this work. Like KeyboardInterrupt, it is no error for a task to handle."""


def new_flag() -> np.ndarray:
    """A flag that is down. Setting its one element raises it."""
    return np.zeros(1, np.uint8)


def obey(flag: np.ndarray) -> None:
    """Make `flag` the one of this thread."""
    _thread.flag = flag


def stop_flag() -> np.ndarray:
    """The flag of the work that this thread does; outside such work, one that stays down."""
    return _thread.flag if hasattr(_thread, "flag") else new_flag()


def check_stop() -> None:
    """Raise if this thread's work has been abandoned."""
    if stop_flag()[0]:
        raise Stopped


@intrinsic
def _load_atomic(typing_context: Any, array: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load_atomic(context.make_array(array)(context, builder, arguments[0]).data, "monotonic", 1)

    return types.uint8(array), generate


@register_jitable
def stopped(flag: np.ndarray) -> bool:
    """For kernels: whether the flag is up. The compiler could move a plain read out of the loop that polls it."""
    return _load_atomic(flag) != 0  # type: ignore[call-arg]  # numba supplies the typing context


class _BetweenPasses(event.Listener):
    """Abandons a compilation too, which would otherwise keep an interrupted process alive for many seconds."""

    def on_start(self, event: Any) -> None:
        check_stop()

    def on_end(self, event: Any) -> None:
        pass


event.register("numba:run_pass", _BetweenPasses())

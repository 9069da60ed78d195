"""The `xlmm` command. Whatever goes wrong ends as one line on standard error and a non-zero status."""

import gc
import io
import os
import signal
import sys
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from xlmm._cli.arguments import UsageError, in_flags, parse
from xlmm._cli.first_run import compiling_ahead


def command() -> int:
    """`main` in a process of its own."""
    # Importing and compiling make millions of lasting objects, and looking for cycles among them takes seconds.
    gc.set_threshold(100_000)
    status = main()
    gc.freeze()
    return status


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command and return its exit status."""
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels and µ on an ASCII console
    try:
        with _cleaning_up_on_termination():
            _run(sys.argv[1:] if argv is None else argv)
    except UsageError as error:
        return _fail(str(error), 2)
    except KeyboardInterrupt:
        return _fail("interrupted", 130)
    except BrokenPipeError:  # the reader, such as head, has seen enough
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except Exception as error:
        if os.environ.get("XLMM_DEBUG"):
            raise
        return _fail(_explain(error), 1)
    return 0


def _run(words: Sequence[str]) -> None:
    with compiling_ahead(list(words[:1]) == ["demo"]) as finish_compiling:
        arguments = parse(words)
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            if arguments.command == "demo":
                from xlmm._cli import demo

                demo.run(arguments, finish_compiling)
            else:
                from xlmm._cli import analysis

                analysis.run(arguments)


def _explain(error: Exception) -> str:
    if isinstance(error, MemoryError):
        return "out of memory. Test fewer features (--picks, --tmin, --tmax), or resample the epochs."
    if isinstance(error, ValueError | OSError | ImportError):
        return in_flags(str(error))
    return f"unexpected {type(error).__name__}: {error}. Set XLMM_DEBUG=1 to see where."


def _line(text: str) -> str:
    return "".join(c if c.isprintable() else "?" for c in " ".join(map(str.strip, text.splitlines())))


def _fail(message: str, status: int) -> int:
    print(f"xlmm: error: {_line(message)}", file=sys.stderr)
    return status


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"xlmm: warning: {_line(in_flags(str(message)))}", file=sys.stderr)


@contextmanager
def _cleaning_up_on_termination() -> Iterator[None]:
    """A job scheduler's SIGTERM unwinds like Ctrl-C, so that no half-written file stays behind."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        yield
    finally:
        signal.signal(signal.SIGTERM, before)

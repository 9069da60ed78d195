"""What a first or a long run says while the user waits. The clock is the tests' own."""

import itertools
import subprocess
import sys
from types import SimpleNamespace

import pytest

from tests.designs import crossed
from xlmm._cli import first_run
from xlmm._kernels.compile import awaits_caching, kernel
from xlmm._kernels.reml import compile_solver, fit_outcomes
from xlmm._parallel import progress
from xlmm._parallel.graph import Parts, run
from xlmm._parallel.progress import Progress, followed_by

FORMULA = "~ a + (1|subject) + (1|item)"


@pytest.fixture
def clock(monkeypatch):
    clock = SimpleNamespace(now=0.0)
    monkeypatch.setattr(progress, "time", SimpleNamespace(monotonic=lambda: clock.now))
    return clock


def _work(clock, kinds, count):
    """Finish `count` tasks of each kind, which take the given seconds."""
    with Progress("Fitting", 0) as bar:
        bar.plan(itertools.product(kinds, range(count)), threaded=False)
        for kind, seconds in kinds.items():
            for i in range(count):
                clock.now += seconds
                bar.finish((kind, i))


@pytest.mark.parametrize(
    ("kinds", "said"),
    [
        ({"fit": 0.5}, None),
        ({"fit": 3}, "Fitting will take about 5 minutes."),
        ({"read": 0.001, "fit": 3}, "Fitting will take about 5 minutes."),
        ({"fit": 3, "later": 3}, "Fitting will take at least 5 minutes."),
        ({"fit": 90}, "Fitting will take about 2.5 hours."),
    ],
)
def test_a_run_of_over_a_minute_is_announced_once(clock, capsys, kinds, said):
    _work(clock, kinds, 100)
    shown = capsys.readouterr().err
    assert shown.count("will take") == bool(said) and (said or "") in shown


def test_later_steps_count_toward_the_minute(clock, capsys):
    with followed_by(110, 0.5):
        _work(clock, {"fit": 0.2}, 100)
    assert "about 20 seconds, and the steps after it roughly 2 minutes." in capsys.readouterr().err


def test_neither_the_compiler_nor_a_queue_is_taken_for_work(clock, capsys):
    with Progress("Fitting", 100) as bar:
        clock.now += 300
        bar.update(0)
        for step in range(100):
            if step == 1:
                clock.now += 30
                bar.show_compiler()
            clock.now += 0.3
            bar.update()
    assert "will take" not in capsys.readouterr().err


def test_a_test_tells_its_fit_what_follows(monkeypatch, capsys):
    for name in ("_TRIAL", "_LONG"):
        monkeypatch.setattr(progress, name, 0)
    monkeypatch.setattr("xlmm._parallel.tiles._TILE_FEATURES", 1)
    monkeypatch.setattr(progress, "CPU_COUNT", 1)
    crossed().lmm.test(FORMULA, n_resamples=9, correction="max")
    lines = [line for line in capsys.readouterr().err.splitlines() if "will take" in line]
    assert "Fitting will take" in lines[0] and "the steps after it" in lines[0]


def test_the_bar_says_when_it_waits_for_the_compiler(monkeypatch, capsys):
    monkeypatch.setattr("numba.core.dispatcher.Dispatcher.enable_caching", lambda self: None)
    monkeypatch.setattr(progress, "_DELAY", 0)
    monkeypatch.setattr(Progress, "display", lambda bar, *_, **__: titles.append(bar.desc))
    monkeypatch.setattr(progress.tqdm, "update", lambda bar, n: bar.display())

    def double(x):
        return 2 * x

    double.__module__, titles = "xlmm._kernels.example", []
    compiled = kernel(double)
    for expected in (["Fitting", progress.COMPILING, "Fitting"], ["Fitting"]):
        titles.clear()
        assert run(Parts.literal(2).map(compiled), description="Fitting") == [[4]]
        assert [title for title, _ in itertools.groupby(titles)] == expected


def test_the_solver_is_compiled_ahead_for_the_types_that_a_fit_passes():
    crossed().lmm.fit(FORMULA)
    assert fit_outcomes.signatures == [compile_solver()] and not awaits_caching(fit_outcomes)


def test_the_demos_rehearsal_calls_every_kernel_but_the_solver():
    code = """
import sys, xlmm
from xlmm._cli import demo, first_run

def loaded():
    modules = [module for name, module in sys.modules.items() if name.startswith("xlmm._kernels.")]
    kernels = {own for module in modules for own in vars(module).values() if hasattr(own, "py_func")}
    return {(own.__name__, types) for own in kernels if own.stats.cache_path for types in own.signatures}

first_run.rehearse_without_solver()
before = loaded()
xlmm.clusters(xlmm.test(xlmm.datasets.crossed_erp(), demo.FORMULA, n_resamples=9))
print(*(name for name, _ in loaded() - before))
"""
    found = subprocess.run([sys.executable, "-c", code], check=True, capture_output=True, text=True)
    assert found.stdout.split() == ["fit_outcomes"]


def test_the_second_compiler_starts_only_if_needed_and_never_outlives_the_command(monkeypatch):
    started, start = [], subprocess.Popen
    monkeypatch.setattr(subprocess, "Popen", lambda *a, **k: started.append(start(*a, **k)) or started[-1])
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 1}, raising=False)
    monkeypatch.setattr(first_run, "_SOLVER", "import time; time.sleep(600)")
    for uncached in (False, True):
        monkeypatch.setattr("xlmm._kernels.compile.awaits_caching", lambda _, answer=uncached: answer)
        with pytest.raises(KeyboardInterrupt), first_run.compiling_ahead(True):
            raise KeyboardInterrupt
        assert len(started) == uncached
    assert started[0].poll() is not None

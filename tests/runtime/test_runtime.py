"""What a fit does to the process around it, and what that process does to a fit."""

import contextlib
import logging
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import pytensor
import pytest
from support import PLAIN, TESTS, quick_fit
from threadpoolctl import threadpool_info, threadpool_limits

import hamst_pymc as hamst
from hamst_pymc.fitting import chains
from hamst_pymc.runtime import memory
from hamst_pymc.runtime.interrupts import watching
from hamst_pymc.runtime.quiet import ignoring


def settings():
    levels = [logging.getLogger(name).level for name in ("pymc", "pymc.sampling.mcmc", "pymc.stats.convergence")]
    blas = [pool["num_threads"] for pool in threadpool_info()]
    return levels, blas, list(warnings.filters), pytensor.config.mode, pytensor.config.cxx


@pytest.mark.slow
def test_a_fit_on_threads_leaves_the_settings_as_they_were(panel):
    quick_fit(panel, draws=10, **PLAIN).forecast(1)  # the first use imports libraries, which add filters of their own
    with threadpool_limits(2), ThreadPoolExecutor(3) as pool:
        before = settings()
        quick_fit(panel, chains=3, executor=pool, draws=10, **PLAIN)
        list(pool.map(lambda seed: quick_fit(panel, random_seed=seed, draws=10, **PLAIN).forecast(1), range(3)))
        assert settings() == before
    assert not logging.getLogger("pymc.sampling.mcmc").filters


@pytest.mark.slow
def test_other_threads_see_no_change_during_a_fit(panel, caplog):
    quick_fit(panel, draws=10, **PLAIN)
    sampling, seen = threading.Event(), threading.Event()
    with threadpool_limits(2), ThreadPoolExecutor(1) as pool:
        before = settings()
        running = pool.submit(quick_fit, panel, callback=lambda **_: (sampling.set(), seen.wait(60)), **PLAIN)
        assert sampling.wait(300)
        during = settings()
        logging.getLogger("pymc.sampling.mcmc").warning("from another model")
        seen.set()
        running.result()
    assert during == before
    assert [record.message for record in caplog.records] == ["from another model"]


def test_a_warning_is_ignored_only_in_the_thread_that_asks():
    with ignoring(UserWarning), ThreadPoolExecutor(1) as pool:
        warnings.warn("here", stacklevel=1)
        with pytest.raises(UserWarning, match="there"):
            pool.submit(warnings.warn, "there").result()


@pytest.mark.parametrize(
    ("membership", "file"),
    [
        ("0::/", "memory.max"),
        ("0::/jobs/mine", "jobs/memory.max"),
        ("4:memory:/docker/1\n3:cpu:/", "memory/memory.limit_in_bytes"),
        ("4:cpu,memory:/jobs/mine", "memory/jobs/mine/memory.limit_in_bytes"),
    ],
)
def test_a_containers_limit_is_respected(membership, file, tmp_path, monkeypatch):
    (tmp_path / "cgroup").write_text(membership)
    (tmp_path / "memory.max").write_text("max\n")
    (tmp_path / file).parent.mkdir(parents=True, exist_ok=True)
    (tmp_path / file).write_text("4000\n")
    monkeypatch.setattr(memory, "_CGROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "cgroup")
    assert memory.memory_limit() == 3000


def python(code, folder, **environment):
    usual = {name: value for name, value in os.environ.items() if not name.startswith(("NUMBA", "XDG", "PYTENSOR"))}
    environment = usual | {"PYTHONPATH": str(folder), **environment}
    return subprocess.run([sys.executable, "-c", code], cwd=folder, env=environment, capture_output=True, text=True)


@pytest.fixture
def installed(tmp_path):
    ignore = shutil.ignore_patterns("__pycache__")
    return shutil.copytree(Path(hamst.__file__).parent, tmp_path / "hamst_pymc", ignore=ignore)


@pytest.mark.slow
def test_a_change_to_any_kernel_file_renews_both_caches(installed):
    code = (
        "from hamst_pymc.numerics.kernels import filter; from hamst_pymc.model.graph.ops import *;"
        "print(filter.history_length(1, 1), KalmanFilter()._props())"
    )
    before = python(code, installed.parent).stdout.split()
    source = installed / "numerics" / "kernels" / "dense.py"
    source.write_text(source.read_text("utf-8").replace("// step * step\n", "// step * step * 2\n", 1), "utf-8")
    after = python(code, installed.parent).stdout.split()
    assert (before[0], after[0]) == (str(3 * 8**2 + 8), str(3 * 16**2 + 8))
    assert before[1] != after[1]


@pytest.mark.slow
def test_the_import_needs_no_writable_folder(installed):
    blocker = installed / "numerics" / "kernels" / "__pycache__"
    blocker.touch()  # a file where each folder should be stops even the superuser
    code = "import hamst_pymc.numerics.kernels.filter as f; print(f.history_length(1, 1))"
    result = python(code, installed.parent, HOME=str(blocker / "home"))
    assert result.stdout.split() == ["200"]
    assert result.stderr.count("start will be slow") == 1


@pytest.mark.slow
def test_an_interrupt_inside_a_kernels_call_waits_for_its_end(tmp_path):
    # Numba runs this Python function while it converts a kernel's results.
    code = """
import signal, numpy as np, hamst_pymc as hamst, numba.core.serialize as s
from support import simulated_panel
fit = lambda: hamst.fit(simulated_panel(), method="laplace", cores=1, compute_convergence_checks=False)
signal.signal(signal.SIGINT, signal.default_int_handler)
fit()
class Memo(dict):
    def __getitem__(self, key):
        calls.append(1)
        if len(calls) == moment:
            signal.raise_signal(signal.SIGINT)
        return super().__getitem__(key)
s._unpickled_memo = Memo(s._unpickled_memo)
for moment in range(1, 40):
    calls = []
    try:
        fit()
    except KeyboardInterrupt:
        print("stopped")
"""
    result = python(code, tmp_path, PYTHONPATH=os.pathsep.join([str(TESTS), *sys.path]))
    assert (result.returncode, result.stdout.count("stopped")) == (0, 39)


@pytest.fixture
def keyboard():
    """A shell starts a background job with Ctrl-C ignored."""
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def press_ctrl_c_at(chain, index, seen):
    def callback(trace, draw):
        seen.append(draw.chain)
        if (draw.chain, draw.draw_idx) == (chain, index):
            os.kill(os.getpid(), signal.SIGINT)
            with watching() as watch:  # the main thread handles the signal in its own time
                assert any(watch.interrupted or time.sleep(0.01) for _ in range(6000))

    return callback


@pytest.mark.parametrize("how", ["one core", "two cores", "threads"])
def test_an_interrupt_ends_every_chain_and_keeps_the_draws(panel, how, keyboard, monkeypatch):
    monkeypatch.setattr(chains, "_GRACE_SECONDS", 300)  # however busy the machine is
    seen = []
    with ThreadPoolExecutor(1) as pool:
        keywords = {"one core": {}, "two cores": {"cores": 2}, "threads": {"executor": pool}}[how]
        fit = quick_fit(panel, draws=1000, tune=10, callback=press_ctrl_c_at(0, 40, seen), **keywords, **PLAIN)
    # Parallel chains run at their own pace, so the draws to keep follow from how far each had got.
    assert seen.count(0) == 41 and seen[-1] == 0
    shorter, longer = sorted(max(seen.count(chain) - 10, 0) for chain in range(2))
    sizes = fit.idata["posterior"].sizes
    unseen = sizes["chain"] * sizes["draw"] - max(longer, 2 * shorter)
    assert 0 <= unseen <= 2  # PyMC records one more draw before the callback can stop it
    assert "interrupted" in fit.problems[0]
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler


def test_an_interrupt_ends_a_backtest(panel, keyboard):
    seen = []
    with pytest.raises(KeyboardInterrupt):
        hamst.backtest(panel, draws=100, tune=10, cores=1, callback=press_ctrl_c_at(0, 40, seen), **PLAIN)
    assert len(seen) == 41


def test_an_interrupt_that_a_library_swallows_still_ends_a_backtest(panel, keyboard, monkeypatch):
    def swallowing(*arguments):
        with contextlib.suppress(KeyboardInterrupt):
            signal.raise_signal(signal.SIGINT)
        return []

    monkeypatch.setattr(sys.modules["hamst_pymc.evaluation.backtest"], "score_references", swallowing)
    with pytest.raises(KeyboardInterrupt):
        hamst.backtest(panel, {"never": lambda *_, **__: pytest.fail("The fit began.")})


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a script needs its guard")
def test_a_script_without_a_main_guard_samples_under_forkserver(tmp_path):
    lines = [
        "import multiprocessing, hamst_pymc as hamst",
        "multiprocessing.set_start_method('forkserver')",
        "hamst.fit_gp(hamst.load_sea_temperatures().isel(site=slice(3)), draws=10, tune=10, cores=2)",
    ]
    (tmp_path / "script.py").write_text("\n".join(lines))
    subprocess.run([sys.executable, "-W", "ignore", "script.py"], cwd=tmp_path, check=True, timeout=300)

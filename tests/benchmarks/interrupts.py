"""Ctrl-C at random moments, sent to the process group as a terminal does: python interrupts.py CORES [COUNT]"""

import os
import signal
import subprocess
import sys
import time
from collections import Counter

import numpy as np
import pandas as pd
from common import real_panel

import hamst_pymc as hamst

LONGEST = float(os.environ.get("LONGEST", "3"))  # seconds before an interrupt; a longer wait reaches the draws


def work(cores):
    """Run a long task for each line of input, and report how it ended."""
    signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts without it
    panel = real_panel("ny_ozone").isel(site=slice(12))
    quiet = {"progressbar": False, "cores": cores, "compute_convergence_checks": False}
    fit = hamst.fit(panel, draws=200, tune=20, **quiet)
    places = pd.DataFrame(np.random.default_rng(0).uniform((-76, 42), (-75, 43), (600, 2)), columns=["lon", "lat"])
    fit.predict(places[:200], draws=2)
    tasks = {
        "fit": lambda: hamst.fit(panel, draws=20_000, tune=50, **quiet),
        "backtest": lambda: hamst.backtest(panel, draws=20_000, tune=50, **quiet),
        "predict": lambda: fit.predict(places, progressbar=False),
    }
    print("ready", flush=True)
    for line in sys.stdin:
        try:
            result = tasks[line.strip()]()
            kept = "interrupted" in result.problems[0] and np.isfinite(result.forecast(1, draws=2)["y"]).all()
            print("kept its draws" if kept else "WRONG", flush=True)
        except KeyboardInterrupt:
            print("raised KeyboardInterrupt", flush=True)


def interrupt(cores, count):
    command, pipe = [sys.executable, __file__, str(cores), "work"], subprocess.PIPE
    worker = subprocess.Popen(command, stdin=pipe, stdout=pipe, text=True, bufsize=1, start_new_session=True)
    worker.stdout.readline()
    outcomes, delays, rng = Counter(), [], np.random.default_rng(cores)
    for task in np.resize(["fit", "fit", "fit", "backtest", "predict"], count):
        worker.stdin.write(f"{task}\n")
        time.sleep(rng.uniform(0.05, LONGEST))
        start = time.perf_counter()
        os.killpg(worker.pid, signal.SIGINT)
        outcomes[f"{task} {worker.stdout.readline().strip() or 'CRASHED'}"] += 1
        delays.append(time.perf_counter() - start)
    worker.stdin.close()
    print(dict(outcomes), f"slowest stop {max(delays):.1f} s, exit code {worker.wait()}")


if __name__ == "__main__":
    if sys.argv[2:] == ["work"]:
        work(int(sys.argv[1]))
    else:
        interrupt(int(sys.argv[1]), int(sys.argv[2]) if sys.argv[2:] else 50)

"""Seconds from the start of a new process to its first draw. With "cold", also with empty caches."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

STOP = "import os\nstop = {'callback': lambda **_: os._exit(0), 'cores': 1, 'progressbar': False}\n"
TWO_PARAMETERS = """
import pymc as pm
with pm.Model():
    pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=[0.1, 0.5, 0.9])
    pm.sample(nuts_sampler="pymc", quiet=True, **stop)
"""
OURS = """
import hamst_pymc as hamst
panel = hamst.read_panel(os.environ["HAMST_DATA"] + "/sst40.csv")
hamst.fit(panel.isel(time=slice({}), site=slice({})), **stop)
"""


def seconds(code, **environment):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", STOP + code], check=True, env=os.environ | environment)
    return time.perf_counter() - start


if __name__ == "__main__":
    compileall.compile_dir(Path(__file__).parents[2] / "hamst_pymc", quiet=1)  # as pip did for PyMC
    pairs = [(seconds(TWO_PARAMETERS), seconds(OURS.format(99, 30))) for _ in range(8)][1:]  # the first warms up
    theirs, ours = map(statistics.median, zip(*pairs, strict=True))
    print(f"warm: two parameters {theirs:.1f} s, paper-sized {ours:.1f} s, ratio {ours / theirs:.2f}")
    print(f"a shape never seen, 77 × 23: {seconds(OURS.format(77, 23)):.1f} s")
    if "cold" in sys.argv:
        with tempfile.TemporaryDirectory() as empty:
            cold = seconds(OURS.format(99, 30), NUMBA_CACHE_DIR=empty, PYTENSOR_FLAGS=f"base_compiledir={empty}")
        print(f"cold: {cold:.0f} s")

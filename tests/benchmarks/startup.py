"""Seconds from the start of a new process to its first draw. With "cold", also with empty caches."""

import compileall
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd
from common import MODEL

PACKAGE = Path(__file__).parents[2] / "hamst_pymc"
STOP = "import os\nstop = {'callback': lambda **_: os._exit(0), 'cores': 1, 'progressbar': False}\n"
TWO_PARAMETERS = """
import pymc as pm
with pm.Model():
    pm.Normal("y", pm.Normal("mu"), pm.HalfNormal("sigma"), observed=[0.1, 0.5, 0.9])
    pm.sample(nuts_sampler="pymc", quiet=True, **stop)
"""


def our_program(folder, n_sites, n_times):
    """Write a corner of sst40 as a file, and return the code that reads and fits it."""
    table, path = pd.read_csv(Path(os.environ["HAMST_DATA"]) / "sst40.csv"), Path(folder) / f"{n_sites}.csv"
    kept = (table["site"].rank(method="dense") <= n_sites) & (table["time"].rank(method="dense") <= n_times)
    table[kept].to_csv(path, index=False)
    return f"import hamst_pymc as hamst\nhamst.fit(hamst.read_panel({str(path)!r}), **stop, **{MODEL!r})"


def seconds(code, **environment):
    start = time.perf_counter()
    subprocess.run([sys.executable, "-c", STOP + code], check=True, env=os.environ | environment)
    return time.perf_counter() - start


def compiled_kernels():
    return {path: path.stat().st_mtime for path in PACKAGE.rglob("*.nbc")}


if __name__ == "__main__":
    compileall.compile_dir(PACKAGE, quiet=1)  # as pip did for PyMC
    with tempfile.TemporaryDirectory() as folder:
        program = our_program(folder, 30, 99)
        pairs = [(seconds(TWO_PARAMETERS), seconds(program)) for _ in range(10)][1:]  # the first warms up
        theirs, ours = map(statistics.median, zip(*pairs, strict=True))
        print(f"warm: two parameters {theirs:.2f} s, paper-sized {ours:.2f} s, ratio {ours / theirs:.2f}")
        before, other = compiled_kernels(), seconds(our_program(folder, 23, 77))
        added = len(compiled_kernels().items() - before.items())
        print(f"another shape, 23 × 77: {other:.2f} s, {added} kernels compiled beside the {len(before)} cached")
        if "cold" in sys.argv:
            empty = {"NUMBA_CACHE_DIR": folder, "PYTENSOR_FLAGS": f"base_compiledir={folder}"}
            print(
                f"cold: two parameters {seconds(TWO_PARAMETERS, **empty):.0f} s, ours {seconds(program, **empty):.0f} s"
            )

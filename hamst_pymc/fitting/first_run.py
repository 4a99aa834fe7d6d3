"""The first fit on a machine: saying that it compiles, and sharing that work with a second process."""

import os
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np
import pandas as pd

from hamst_pymc.data.calendar import Calendar
from hamst_pymc.data.panel import Panel
from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.model.pointwise import row_log_densities
from hamst_pymc.numerics.kernels.blockwise import add_block
from hamst_pymc.numerics.kernels.compiled import can_be_cached, is_compiled
from hamst_pymc.numerics.kernels.scalar_filters import smooth
from hamst_pymc.runtime.quiet import log
from hamst_pymc.sampling.coordinates.vector import Coordinates

_HELPER = "from hamst_pymc.fitting.first_run import compile_the_rest; compile_the_rest()"


def compile_the_rest() -> None:
    """Run, on a toy panel, the kernels that a fit needs only once it has its draws."""
    rng = np.random.default_rng(0)
    labels = pd.RangeIndex(6)
    panel = Panel(rng.normal(size=(6, 6)), labels, labels, rng.random((6, 2)), False, Calendar(0, "number", 1.0, True))
    design = Design(panel, Options())
    coordinates = Coordinates(design)
    p = design.parameters(coordinates.unpack(np.zeros(coordinates.size))[0])
    anomalies = design.anomalies(design.values, p)
    row_log_densities(design, p)
    design.process.draw(design.process.inputs(p), anomalies, np.full(6, 4), rng)


@contextmanager
def compiling_ahead(options: Options, cores: int, quiet: bool) -> Iterator[None]:
    """If nothing is compiled yet, say so, and let a helper fill the cache while this process goes on."""
    helper = None
    if not is_compiled(smooth if options.splits else add_block):
        if not quiet:
            log.info("Compiling the kernels, once for this installation. That takes about half a minute.")
        if cores > 1 and sys.executable and can_be_cached(add_block):
            path = os.pathsep.join(filter(None, [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]))
            with suppress(OSError):  # whatever the helper leaves undone is compiled here, when it is needed
                helper = subprocess.Popen(
                    [sys.executable, "-P", "-c", _HELPER],
                    env=os.environ | {"PYTHONPATH": path},
                    stdin=subprocess.DEVNULL,
                    stdout=subprocess.DEVNULL,
                    stderr=subprocess.DEVNULL,
                )
    try:
        yield
    finally:
        if helper is not None:
            helper.terminate()
            helper.wait()

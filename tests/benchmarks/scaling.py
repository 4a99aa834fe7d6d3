"""Time and memory of one gradient against the numbers of sites and times: python scaling.py FIGURE"""

import threading
import tracemalloc

import numpy as np
from common import ARGUMENTS, MODEL, timed, whole_grid
from matplotlib.figure import Figure

from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.sampling.target import Target
from hamst_pymc.studies.generators import as_panel


def measure(coords, n_times, block_size, missing=0.0):
    """Return the seconds and the peak megabytes of a gradient, with the model's own arrays."""
    rng, found = np.random.default_rng(0), []
    values = np.where(rng.random((n_times, len(coords))) < missing, np.nan, rng.normal(size=(n_times, len(coords))))

    def run():  # on a new thread, which has no filter history yet
        tracemalloc.start()
        target = Target(Design(as_panel(values, coords), Options(block_size=block_size, **MODEL)))
        position = np.zeros(target.size)
        p = target.design.parameters(target.coordinates.unpack(position)[0])
        target.retune(p)
        target(position)
        megabytes = tracemalloc.get_traced_memory()[1] / 1e6
        tracemalloc.stop()
        found.extend([timed(lambda: target(position), 2)[1], megabytes])

    thread = threading.Thread(target=run)
    thread.start()
    thread.join()
    print(f"{len(coords)} × {n_times}, blocks {block_size}: {found[0]:.3f} s, {found[1]:.0f} MB", flush=True)
    return found


if __name__ == "__main__":
    places = np.random.default_rng(0).permutation(whole_grid().coords)
    figure = Figure(figsize=(8, 5.5), layout="constrained")
    axes = figure.subplots(2, 2, sharex="col")
    with one_blas_thread():
        measure(places[:8], 9, None, 0.1)  # loads the kernels
        curves = [
            (0, "exact, 99 times", {n: measure(places[:n], 99, None) for n in (32, 64, 128, 256, 512)}),
            (0, "blocks of 16, 99 times", {n: measure(places[:n], 99, 16) for n in (32, 128, 512, 2261)}),
            (1, "exact, 51 sites, 15% missing", {t: measure(places[:51], t, None, 0.15) for t in (73, 230, 730, 7300)}),
        ]
    for column, label, curve in curves:
        for row, quantity in enumerate(("seconds a gradient", "peak memory (MB)")):
            axes[row, column].loglog(list(curve), [found[row] for found in curve.values()], "o-", label=label)
            axes[row, column].set(ylabel=quantity, xlabel=("sites", "times")[column] if row else None)
        axes[0, column].legend()
    figure.savefig(ARGUMENTS[0], dpi=180)

"""Milliseconds for a gradient, with and without the potential: python gradients.py"""

import numpy as np
from common import paper_sized, real_panel, timed

from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.sampling.target import Target


def milliseconds(panel, **options):
    target = Target(Design(panel, Options(**options)))
    position = np.append(target.coordinates.pack(target.coordinates.centres), np.zeros(target.cells.size))
    target.retune(target.design.parameters(target.coordinates.unpack(position).variables))
    return 1000 * timed(lambda: target(position, np.float32), 15)[1]


if __name__ == "__main__":
    cases = {"paper-sized": (paper_sized(), {})}
    cases["german_pm10"] = real_panel("german_pm10"), {"transform": "sqrt", "season": "year"}
    with one_blas_thread():
        for name, (panel, options) in cases.items():
            default, split = (milliseconds(panel, potential=own, **options) for own in (None, "none"))
            print(f"{name}: {default:.1f} ms, and {split:.1f} with no potential")

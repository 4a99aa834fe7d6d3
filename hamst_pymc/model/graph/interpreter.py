"""Running PyMC's bookkeeping graphs without compiling them, and one thread at a time.

The heavy work is in cached kernels. Compiling the small graphs around it would take longer than the fit.
"""

import threading

import numpy as np
import pymc as pm
import pytensor
from pytensor.compile.mode import Mode
from pytensor.tensor import TensorVariable

INTERPRETED = Mode(linker="py", optimizer="None")
SIMPLIFIED = Mode(linker="py", optimizer="fast_compile")  # for a graph that runs with every gradient

# To build or rewrite a graph, PyTensor changes its global flags and changes them back. Two threads that
# overlap in this would leave them changed.
graph_lock = threading.RLock()


def evaluated(variable: TensorVariable) -> np.ndarray:
    """Return the value of a ``variable`` that depends only on constants and data."""
    with graph_lock:
        return np.array(pytensor.function([], variable, mode=INTERPRETED)())


def initial_point(model: pm.Model) -> dict[str, np.ndarray]:
    """Return the ``model``'s initial point, which is the same at every call."""
    with graph_lock:
        return model.initial_point(0)

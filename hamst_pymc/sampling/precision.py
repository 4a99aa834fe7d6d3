"""Whether a chain's paths may run the filter in single precision. Their ends are always judged in double."""

import numpy as np

from hamst_pymc.sampling.target import Target
from hamst_pymc.sampling.warm_start import WarmStart

LEAST_WORK = 1e6  # times × sites³; below it, a fit would save less time than the second compilation takes
_HARMLESS = 0.03  # length of the whitened gradient's error, which is about what it adds to a path's energy


def choose_precision(target: Target, start: WarmStart) -> None:
    """Let the ``target``'s paths use single precision if that is quicker, and accurate at the ``start``."""
    design = target.design
    work = len(design.values) * sum(len(sites) ** 3 for _, sites in target.factors)
    if work >= LEAST_WORK and not design.equations.latent:
        error = target(start.state.position, np.float32)[1] - start.state.gradient
        target.single_paths = bool(np.linalg.norm(start.metric.pull(error)) < _HARMLESS)

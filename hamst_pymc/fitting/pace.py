"""Telling a user early that sampling will take long."""

import time

import numpy as np

from hamst_pymc.runtime.quiet import log
from hamst_pymc.sampling.target import Target

_PATIENCE = 300.0  # seconds
_TIMED = 20  # evaluations of the density
_TRAJECTORY_COST = 0.65  # gradients in double precision, times the fourth root of the number of coordinates
_NO_POTENTIAL = (
    " With potential='none', sampling takes about half as long. On the networks that were tried, that loses at most"
    " 0.011 of log score for each value."
)


class Pace:
    """Times the first gradients of the warm start, and foresees ``n_trajectories`` in a row at that pace."""

    def __init__(self, n_trajectories: float) -> None:
        self.n_trajectories = n_trajectories
        self.moments = list[float]()

    def __call__(self, target: Target) -> None:
        """Note that ``target`` is about to be evaluated."""
        if len(self.moments) > _TIMED:
            return
        self.moments.append(time.perf_counter())
        if len(self.moments) > _TIMED:
            # The warm start may begin on a sample of the blocks, and shares them among threads.
            work = target.stride * (1 if target.design.exact else 1.5)
            seconds = (
                np.median(np.diff(self.moments)) * work * _TRAJECTORY_COST * target.size**0.25 * self.n_trajectories
            )
            if seconds > _PATIENCE:
                options = target.design.options
                log.warning(
                    f"Sampling will take about {seconds / 60:.0f} minutes, or longer if the chains mix slowly. "
                    "For a quick approximation that forecasts as well, pass method='laplace'."
                    + (_NO_POTENTIAL if options.has_potential and options.variant != "paper" else "")
                )

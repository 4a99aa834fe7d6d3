"""Heavy tails: a random Student-t scale multiplies the volatility at each time, which makes the noises Student-t.

With volatility, a large scale also persists into later times, so that turbulent spells last. Without persistence a
scale is conjugate given the momentum, but drawing it so would tie it to the noise's variance, and both would mix
slowly.
"""

from typing import ClassVar

import numpy as np

from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import LogitNormal, Prior, ShiftedLogNormal
from hamst_pymc.model.priors.fields import Latent, StudentScales
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.setting import Setting
from hamst_pymc.model.space.site_space import SiteSpace
from hamst_pymc.numerics.autodiff.functions import recurrence
from hamst_pymc.runtime.types import Array, ArrayModule, Tensors

_FEWEST_DOF = 3.0  # the variance is finite above 2, but near 2 it is many times what the data show


class Tails(Part[Setting]):
    """The Student-t scales, their degrees of freedom and their persistence."""

    switch = "tails"
    units: ClassVar[dict[str, str]] = {
        "shock": "factor on the variance",
        "dof": "1",
        "echo_memory": "share kept in one step",
        "echo_gain": "share of a log scale that persists",
    }

    def priors(self) -> dict[str, Prior | Array]:
        """Centre the degrees of freedom on a nearly Gaussian noise."""
        persistence = {"echo_memory": LogitNormal(1.0, 1.0), "echo_gain": LogitNormal(-1.0, 1.0)}
        return {"dof": ShiftedLogNormal(3.05, 0.85, _FEWEST_DOF), **(persistence if self.options.volatility else {})}

    def latents(self, space: SiteSpace | None) -> list[Latent]:
        """List the Student-t scales."""
        return [StudentScales(len(self.frame.positions))]

    @property
    def needs(self) -> tuple[str, ...]:
        """The Student-t scales and their persistence."""
        return "shock", "dof", "echo_memory", "echo_gain"

    def inputs(self, p: Values, positions: Array, xp: ArrayModule) -> Tensors:
        """Return the Student-t scales' law and, if they are given at these times, their part in the log volatility."""
        memory = p.get("echo_memory", 0.0)
        gain = p.get("echo_gain", 0.0)
        if xp is not np:
            logs = xp.log(p["shock"])
            lags = np.arange(len(positions))
            weights = xp.as_tensor(np.where(lags, 0.0, 1.0) + (lags > 0) * gain * memory**lags)
            return {
                "log_scale_path": xp.signal.convolve1d(logs, weights)[: len(positions)] if "echo_gain" in p else logs
            }
        law = StudentScales.law(p)
        if len(p.get("shock", ())) != len(positions):
            return {"scale_law": law}
        logs = np.log(p["shock"])
        return {"scale_law": law, "log_scale_path": logs + recurrence(memory, memory * gain * logs)}

    def later(self, p: Values, n_known: int, n_times: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draw the later Student-t scales."""
        fresh = p["dof"] / rng.chisquare(p["dof"], n_times - n_known)
        return {"shock": np.append(p["shock"][:n_known], fresh)}

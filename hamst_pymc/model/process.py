"""The process as PyMC variables: p(y) with the momentum integrated out, and p(x | y)."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from hamst_pymc.model.equations import Equations, Layout, Values, at_sites
from hamst_pymc.model.graph import log_joint_graph
from hamst_pymc.numerics.blocks import Block
from hamst_pymc.numerics.compiled import Array, as_floats
from hamst_pymc.numerics.momentum import draw_momentum
from hamst_pymc.numerics.system import for_kernels
from hamst_pymc.numerics.unseen import draw_unseen

Factor = tuple[float, Array, Layout]


def require_finite(*draws: Array) -> None:
    """Raise if a draw failed."""
    if not all(np.isfinite(draw).all() for draw in draws):
        raise np.linalg.LinAlgError(
            "A covariance matrix is not positive definite, or the process overflowed. "
            "Raise the ridge or the nuggets, or narrow their priors."
        )


@dataclass(frozen=True, eq=False)
class Process:
    """Equations laid out over blocks of sites. Values are ``mean + scale × anomaly``."""

    equations: Equations
    blocks: list[Block]
    factors: list[Factor]
    scale: float = 1.0

    def draw(
        self, p: Values, anomalies: Array, last: Array, gaps: Array, rng: np.random.Generator
    ) -> tuple[Array, Array]:
        """Draw the momentum, and the ``anomalies`` (time, site) after each site's ``last`` row, block by block.

        ``gaps`` (time - 1,) are the steps between the rows.
        """
        equations, n_times = self.equations, len(anomalies)
        anomalies, momentum = anomalies.copy(), np.empty_like(anomalies)
        for block, (_, sites, layout) in zip(self.blocks, self.factors, strict=False):
            system = for_kernels(equations.system(at_sites(p, sites), layout._replace(gaps=gaps)))
            known = np.concatenate([np.full(len(block.neighbours), n_times - 1), last[block.own]]) + equations.lead
            values, latent = draw_unseen(system, equations.padded(anomalies.take(sites, axis=1)), known, rng)
            anomalies[:, block.own] = values[equations.lead :, len(block.neighbours) :]
            momentum[:, block.own] = latent[:n_times, len(block.neighbours) :]
        return anomalies, momentum

    def _log_marginal(self, p: Values, anomalies: Any) -> Any:
        from hamst_pymc.model.ops import log_marginal  # brings in PyTensor's Numba back end, which a fit never needs

        padded, total = self.equations.padded(anomalies, pt), 0.0
        for sign, sites, layout in self.factors:
            whole = len(self.factors) == 1
            system = self.equations.system(p if whole else at_sites(p, sites), layout, pt)
            term = log_marginal(system, padded if whole else padded[:, sites])
            total += pt.switch(pt.isinf(term), -np.inf, sign * term)
        return total

    def values(self, p: Values, mean: Any) -> tuple[list[Any], dict[str, Any]]:
        """Return the arguments of the ``CustomDist`` for y (time, site), whose ``mean`` has that shape."""
        names, gaps = list(p), self.factors[0][2].gaps

        def logp(value: Any, mean: Any, *parameters: Any) -> Any:
            density = self._log_marginal(dict(zip(names, parameters, strict=True)), (value - mean) / self.scale)
            return density - value.size * np.log(self.scale)

        def random(mean: Array, *parameters: Array, rng: np.random.Generator) -> Array:
            named, nothing = dict(zip(names, parameters, strict=True)), np.full(mean.shape[1], -1)
            anomalies = self.draw(named, np.zeros(mean.shape), nothing, gaps, rng)[0]
            require_finite(anomalies)
            return mean + self.scale * anomalies

        return _arguments(
            [mean], p, logp, random, lambda mean: mean, "Hamiltonian" if not self.equations.lead else "SpaceTimeGP"
        )

    def momentum(self, p: Values, mean: Any, values: Any) -> tuple[list[Any], dict[str, Any]]:
        """Return the arguments of the ``CustomDist`` for x given y. There must be a single block."""
        names, layout = list(p), self.factors[0][2]

        def logp(value: Any, mean: Any, values: Any, *parameters: Any) -> Any:
            named, anomalies = dict(zip(names, parameters, strict=True)), (values - mean) / self.scale
            joint = log_joint_graph(self.equations.system(named, layout, pt), anomalies, value)
            conditional = joint - self._log_marginal(named, anomalies)
            return pt.switch(pt.isnan(conditional) | pt.isinf(conditional), -np.inf, conditional)

        def random(mean: Array, values: Array, *parameters: Array, rng: np.random.Generator) -> Array:
            system = for_kernels(self.equations.system(dict(zip(names, parameters, strict=True)), layout))
            last = np.full(values.shape[1], len(values) - 1)
            momentum = draw_momentum(system, as_floats((values - mean) / self.scale), last, rng)
            require_finite(momentum)
            return momentum

        return _arguments([mean, values], p, logp, random, pt.zeros_like, "Momentum")


def _arguments(
    panels: list[Any], p: Values, logp: Callable[..., Any], random: Callable[..., Array], centre: Any, name: str
) -> tuple[list[Any], dict[str, Any]]:
    parameters = [pt.as_tensor(value).astype("float64") for value in p.values()]
    inputs = [*panels, *parameters]
    ranks = [2] * len(panels) + [parameter.ndim for parameter in parameters]
    cores = ["(t,n)"] * len(panels) + [f"(k{i})" if rank else "()" for i, rank in enumerate(ranks[len(panels) :])]

    def batched_random(*arrays: Array, rng: np.random.Generator, size: Any) -> Array:
        batch = np.broadcast_shapes(() if size is None else tuple(size), arrays[0].shape[:-2])
        full = [np.broadcast_to(a, batch + a.shape[a.ndim - rank :]) for a, rank in zip(arrays, ranks, strict=True)]
        draws = [random(*(array[index] for array in full), rng=rng) for index in np.ndindex(batch)]
        return np.reshape(draws, full[0].shape)

    return inputs, {
        "logp": logp,
        "random": batched_random,
        "support_point": lambda rv, size, mean, *rest: centre(mean),
        "signature": ",".join(cores) + "->(t,n)",
        "class_name": name,
    }


def add_variable(name: str, arguments: tuple[list[Any], dict[str, Any]], **keywords: Any) -> Any:
    """Add a ``CustomDist`` to the current model."""
    return pm.CustomDist(name, *arguments[0], **arguments[1], **keywords)

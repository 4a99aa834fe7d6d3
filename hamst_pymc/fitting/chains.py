"""Running the chains, here or on an executor."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.fitting.convergence import diagnostics, mixing_problems, sampling_problems
from hamst_pymc.fitting.draws import default_cores
from hamst_pymc.model.build import model_of
from hamst_pymc.model.design import Design
from hamst_pymc.model.interpreter import interpreted
from hamst_pymc.model.options import Options
from hamst_pymc.sampling.base import one_blas_thread
from hamst_pymc.sampling.collapsed_step import PATH_LENGTH
from hamst_pymc.sampling.points import QuickTrace
from hamst_pymc.sampling.registry import default_steps

DRAWS = 1000
CHAINS = 2  # whatever the machine, so that a seed gives the same draws everywhere
_MAX_ROUNDS = 5
# The collapsed step mixes the variances as well, and each conjugate draw costs it one more gradient.
_VARIANCE_CHANCE = 0.1
_TUNE_AGAIN = 150  # a chain that goes on starts from its last draw, so it needs less


@contextmanager
def quiet_pymc() -> Iterator[None]:
    """Hide PyMC's running commentary, but not its warnings."""
    logger = logging.getLogger("pymc")
    level = logger.level
    logger.setLevel(max(level, logging.WARNING))
    try:
        yield
    finally:
        logger.setLevel(level)


def _sample(design: Design, with_momentum: bool, keywords: dict[str, Any]) -> dict[str, xr.Dataset]:
    keywords = dict(keywords)
    collapsed = dict(keywords.pop("collapsed", {}))
    if "target_accept" in keywords:
        collapsed["target_accept"] = keywords.pop("target_accept")
    keywords.setdefault("quiet", not keywords.get("progressbar", True))
    with interpreted(), quiet_pymc(), one_blas_thread():
        model = model_of(design)
        names = [v.name for v in model.unobserved_RVs if v.name != "y" and (with_momentum or v.name != "x")]
        if "step" not in keywords:
            keywords["step"] = default_steps(model, collapsed=collapsed, variance={"chance": _VARIANCE_CHANCE})
        keywords |= {"var_names": names} if "trace" in keywords else {"trace": QuickTrace.of(design, model, names)}
        idata = pm.sample(model=model, compute_convergence_checks=False, **keywords)
    return {name: group.to_dataset() for name, group in idata.children.items() if "chain" in group.dims}


def _remote_chain(
    panel: Panel, options: Options, with_momentum: bool, keywords: dict[str, Any]
) -> dict[str, xr.Dataset]:
    with one_blas_thread():
        return _sample(Design(panel, options), with_momentum, keywords)


def _round(
    design: Design, with_momentum: bool, entropy: list[int], executor: Executor | None, keywords: dict[str, Any]
) -> dict[str, xr.Dataset]:
    def seed(first_chain: int) -> np.random.Generator:
        # PyMC spawns a child for each chain, so skipping children gives a lone chain its usual stream.
        return np.random.default_rng(np.random.SeedSequence(entropy, n_children_spawned=first_chain))

    if executor is None:
        return _sample(design, with_momentum, keywords | {"random_seed": seed(0)})
    futures = []
    for chain in range(keywords["chains"]):
        own: dict[str, Any] = keywords | {"chains": 1, "cores": 1, "progressbar": False, "random_seed": seed(chain)}
        if isinstance(own.get("initvals"), list):
            own["initvals"] = own["initvals"][chain]
        futures.append(executor.submit(_remote_chain, design.panel, design.options, with_momentum, own))
    results = [future.result() for future in futures]
    return {name: _join([result[name] for result in results], "chain") for name in results[0]}


def _join(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    joined = xr.concat(parts, dim, data_vars="minimal", coords="minimal", compat="override", join="exact")
    return joined.assign_coords({dim: np.arange(joined.sizes[dim])})


def _longer_path(posterior: xr.Dataset) -> float:
    """Return a path length that should give the slowest variable one effective draw in two.

    A direction that is wider than the metric knows is explored by diffusion, so its ESS grows as the
    square of the length.
    """
    share = diagnostics(posterior)["ess_bulk"].min() / (posterior.sizes["chain"] * posterior.sizes["draw"])
    return PATH_LENGTH * float(np.clip(np.sqrt(0.5 / share), 1.0, 3.0)) if share > 0 else PATH_LENGTH


def run_chains(
    design: Design, with_momentum: bool, rng: np.random.Generator, executor: Executor | None, keywords: dict[str, Any]
) -> tuple[dict[str, xr.Dataset], list[str]]:
    """Return the sampler's groups, and the fit's problems.

    Unless the user chose ``draws``, chains that have not mixed go on for up to four more rounds, each half as long.
    """
    rounds = 1 if "draws" in keywords or "step" in keywords else _MAX_ROUNDS
    keywords = {"draws": DRAWS, "chains": CHAINS} | keywords
    keywords.setdefault("cores", min(keywords["chains"], default_cores()))
    entropy, mixing = int(rng.integers(2**63)), []
    groups: dict[str, xr.Dataset] = {}
    for attempt in range(rounds):
        try:
            new = _round(design, with_momentum, [entropy, attempt], executor, keywords)
        except (KeyboardInterrupt, ValueError) as error:
            if isinstance(error, ValueError) and "Not enough samples" not in str(error):
                raise
            new = {}
        sizes = new["posterior"].sizes if "posterior" in new else {"chain": 0, "draw": 0}
        whole = (sizes["chain"], sizes["draw"]) == (keywords["chains"], keywords["draws"])
        if not groups and not sizes["draw"]:
            raise KeyboardInterrupt("The fit was interrupted during tuning, before its first draw.")
        if not groups:
            groups = new
        elif sizes["chain"] == keywords["chains"]:
            groups |= {name: _join([groups[name], new[name]], "draw") for name in ("posterior", "sample_stats")}
        mixing = mixing_problems(groups["posterior"])
        if not whole:
            kept = groups["posterior"].sizes
            note = f"The fit was interrupted; it keeps {kept['chain']} × {kept['draw']} draws. Fit again for more."
            return groups, [note, *sampling_problems(groups["sample_stats"], mixing)]
        if not mixing:
            break
        final = groups["posterior"].isel(draw=-1).drop_vars(design.unknowns.derived_names())
        if attempt == 0:
            keywords["collapsed"] = {"path_length": _longer_path(groups["posterior"])} | keywords.get("collapsed", {})
        keywords |= {"draws": DRAWS // 2, "tune": min(keywords.get("tune", _TUNE_AGAIN), _TUNE_AGAIN)}
        keywords["initvals"] = [
            {name: values.to_numpy()[chain] for name, values in final.data_vars.items()}
            for chain in range(sizes["chain"])
        ]
    return groups, sampling_problems(groups["sample_stats"], mixing)

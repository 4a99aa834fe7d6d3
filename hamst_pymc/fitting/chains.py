"""Running the chains, here or on an executor."""

import logging
from collections.abc import Iterator
from concurrent.futures import Executor, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.fitting.convergence import diagnostics, mixing_problems, sampling_problems
from hamst_pymc.model.build import model_of
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import with_own_modes
from hamst_pymc.model.interpreter import INTERPRETED, graph_lock
from hamst_pymc.model.options import Options
from hamst_pymc.model.pymc_internals import NO_DRAWS
from hamst_pymc.runtime.interrupts import Watch, await_all, checkpoint, watching
from hamst_pymc.runtime.quiet import quiet_pymc
from hamst_pymc.runtime.threads import default_cores, one_blas_thread
from hamst_pymc.sampling.collapsed_step import usual_path_length
from hamst_pymc.sampling.points import quick_trace
from hamst_pymc.sampling.registry import default_steps

Groups = dict[str, xr.Dataset]

DRAWS = 1000
CHAINS = 2  # whatever the machine, so that a seed gives the same draws everywhere
_MAX_ROUNDS = 5
# The collapsed step mixes the variances as well, and each conjugate draw costs it one more gradient.
_VARIANCE_CHANCE = 0.1
_TUNE_AGAIN = 150  # a chain that goes on starts from its last draw, so it needs less
_LONGEST_PATH = 5.4
_GRACE_SECONDS = 3.0  # for an executor's chains to hand in their draws after an interrupt


def most_draws(keywords: dict[str, Any]) -> int:
    """Count the draws of all chains, if every extra round is needed."""
    return keywords.get("chains", CHAINS) * keywords.get("draws", DRAWS + (_MAX_ROUNDS - 1) * (DRAWS // 2))


@contextmanager
def _while_sampling(watch: Watch, users_callback: Any) -> Iterator[Any]:
    """Provide the callback that ends every chain after an interrupt. Other threads wait until the first draw."""
    with ExitStack() as setting_up:
        setting_up.enter_context(graph_lock)

        def callback(trace: Any, draw: Any) -> None:
            setting_up.close()
            watch.patient = True
            with watching(watch):  # notes an interrupt that the user's callback raises, too
                checkpoint()
                if users_callback is not None:
                    users_callback(trace=trace, draw=draw)

        yield callback


def _sample(design: Design, with_momentum: bool, watch: Watch, keywords: dict[str, Any]) -> Groups:
    """Run ``pm.sample`` once; return nothing if an interrupt came before the first draw."""
    keywords = dict(keywords)
    collapsed = dict(keywords.pop("collapsed", {}))
    if "target_accept" in keywords:
        collapsed["target_accept"] = keywords.pop("target_accept")
    # PyMC's own quiet= and blas_cores= would change the whole process's settings.
    if keywords.pop("quiet", not keywords.get("progressbar", True)):
        keywords["progressbar"], hidden_below = False, logging.CRITICAL
    else:
        hidden_below = logging.WARNING
    keywords |= {"blas_cores": None, "compile_kwargs": {"mode": INTERPRETED}, "compute_convergence_checks": False}
    model = model_of(design)
    names = [v.name for v in model.unobserved_RVs if v.name != "y" and (with_momentum or v.name != "x")]
    keywords |= {"var_names": names} if "trace" in keywords else {"trace": quick_trace(design, model, names)}
    steps = default_steps(model, collapsed=collapsed, variance={"chance": _VARIANCE_CHANCE})
    try:
        with quiet_pymc(hidden_below), _while_sampling(watch, keywords.pop("callback", None)) as callback:
            idata = pm.sample(model=model, step=steps, callback=callback, **keywords)
    except (ValueError, EOFError, ConnectionError) as error:
        if isinstance(error, ValueError) and str(error).startswith(NO_DRAWS):
            watch.interrupted = True
        elif not watch.interrupted:
            raise
        return {}
    groups = {name: group.to_dataset() for name, group in idata.children.items() if "chain" in group.dims}
    return groups if "posterior" in groups and groups["posterior"].sizes["draw"] else {}


def _remote_chain(
    panel: Panel, options: Options, with_momentum: bool, shared: Watch, keywords: dict[str, Any]
) -> Groups:
    with watching(shared) as watch, one_blas_thread(), suppress(KeyboardInterrupt):
        return _sample(Design(panel, options), with_momentum, watch, keywords)
    return {}


def _round(
    design: Design, with_momentum: bool, entropy: list[int], executor: Executor | None, keywords: dict[str, Any]
) -> Groups:
    def seed(first_chain: int) -> np.random.Generator:
        # PyMC spawns a child for each chain, so skipping children gives a lone chain its usual stream.
        return np.random.default_rng(np.random.SeedSequence(entropy, n_children_spawned=first_chain))

    with watching() as watch:
        if executor is None:
            return _sample(design, with_momentum, watch, keywords | {"random_seed": seed(0)})
        futures = []
        for chain in range(keywords["chains"]):
            own: dict[str, Any] = keywords | {"chains": 1, "cores": 1, "progressbar": False, "random_seed": seed(chain)}
            if "initvals" in own:
                own["initvals"] = own["initvals"][chain]
            futures.append(executor.submit(_remote_chain, design.panel, design.options, with_momentum, watch, own))
        try:
            await_all(futures)
        except KeyboardInterrupt:
            watch.interrupted = watch.patient = True
    begun = [future for future in futures if not future.cancelled()]
    wait(begun, _GRACE_SECONDS)
    results = [future.result() for future in begun if future.done()]
    if not (results := [result for result in results if result]):
        return {}
    groups = {name: _join([result[name] for result in results], "chain") for name in results[0]}
    return groups | {"posterior": with_own_modes(design, groups["posterior"])}


def _join(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    """Join chains, cut to the shortest, or rounds of the same chains."""
    joined = xr.concat(parts, dim, data_vars="minimal", coords="minimal", compat="override", join="inner")
    return joined.assign_coords({dim: np.arange(joined.sizes[dim])})


def _longer_path(length: float, posterior: xr.Dataset) -> float:
    """Return a path length that should give the slowest variable one effective draw in two.

    A direction that is wider than the metric knows is explored by diffusion, so its ESS grows as the
    square of the length.
    """
    share = diagnostics(posterior)["ess_bulk"].min() / (posterior.sizes["chain"] * posterior.sizes["draw"])
    return min(length * max(float(np.sqrt(0.5 / share)), 1.0), _LONGEST_PATH) if share > 0 else length


def _going_on(design: Design, posterior: xr.Dataset, keywords: dict[str, Any]) -> dict[str, Any]:
    """Return the keywords of one more round, from each chain's last draw."""
    final = posterior.isel(draw=-1).drop_vars(design.unknowns.derived_names())
    return keywords | {
        "draws": DRAWS // 2,
        "tune": min(keywords.get("tune", _TUNE_AGAIN), _TUNE_AGAIN),
        "collapsed": {"path_length": _longer_path(usual_path_length(design), posterior)}
        | keywords.get("collapsed", {}),
        "initvals": [
            {name: values.to_numpy()[chain] for name, values in final.data_vars.items()}
            for chain in range(final.sizes["chain"])
        ],
    }


def run_chains(
    design: Design, n_momenta: float, rng: np.random.Generator, executor: Executor | None, keywords: dict[str, Any]
) -> tuple[Groups, list[str]]:
    """Return the sampler's groups, and the fit's problems. x is dropped once there are over ``n_momenta`` draws.

    Unless the user chose ``draws``, chains that have not mixed go on for up to four more rounds, each half as long.
    """
    rounds = 1 if "draws" in keywords else _MAX_ROUNDS
    keywords = {"draws": DRAWS, "chains": CHAINS} | keywords
    keywords.setdefault("cores", min(keywords["chains"], default_cores()))
    entropy, n_draws = int(rng.integers(2**63)), 0
    groups: Groups = {}
    with watching() as watch:
        for attempt in range(rounds):
            n_draws, new = n_draws + keywords["chains"] * keywords["draws"], {}
            if groups and n_draws > n_momenta:
                groups["posterior"] = groups["posterior"].drop_vars("x", errors="ignore")
            with suppress(KeyboardInterrupt):
                new = _round(design, n_draws <= n_momenta, [entropy, attempt], executor, keywords)
            watch.patient = True
            sizes = new["posterior"].sizes if new else {"chain": 0, "draw": 0}
            watch.interrupted |= (sizes["chain"], sizes["draw"]) != (keywords["chains"], keywords["draws"])
            if not groups and not new:
                raise KeyboardInterrupt("The fit was interrupted during tuning, before its first draw.")
            if not groups:
                groups = new
            elif sizes["chain"] == keywords["chains"]:
                groups |= {name: _join([groups[name], new[name]], "draw") for name in ("posterior", "sample_stats")}
            mixing = mixing_problems(groups["posterior"])
            if watch.interrupted or not mixing or attempt == rounds - 1:
                break
            keywords = _going_on(design, groups["posterior"], keywords)
    return groups, sampling_problems(groups["sample_stats"], mixing)

"""Running the chains, here or on an executor, for as long as they need."""

import logging
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor, wait
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

import cloudpickle
import numpy as np
import pymc as pm
import xarray as xr

from hamst_pymc.fitting.checks.convergence import Mixing, sampling_problems
from hamst_pymc.fitting.fit_step import LEARNED, FitStep, Plan
from hamst_pymc.fitting.pace import Pace
from hamst_pymc.fitting.start import prepared
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.graph.assembly import stand_in_model
from hamst_pymc.model.graph.interpreter import INTERPRETED, graph_lock
from hamst_pymc.model.graph.pymc_internals import NO_DRAWS
from hamst_pymc.runtime.interrupts import Watch, await_all, checkpoint, watching
from hamst_pymc.runtime.progress import stage
from hamst_pymc.runtime.quiet import log, quiet_pymc
from hamst_pymc.runtime.threads import default_cores, one_blas_thread
from hamst_pymc.runtime.types import Keywords
from hamst_pymc.sampling.steps.collapsed import count_trajectories, usual_path_length
from hamst_pymc.sampling.steps.points import quick_trace
from hamst_pymc.sampling.target import Target

Groups = dict[str, xr.Dataset]

_NO_MAIN_GUARD = (
    "A chain's process ended early. In a script, put the fit under `if __name__ == '__main__':`, or pass cores=1."
)
CHAINS = 2  # whatever the machine, so that a seed gives the same draws everywhere
DRAWS = 350  # of a chain, before its mixing is judged
_USUAL_DRAWS = 500  # that a large panel needs in the end
_MOST_ROUNDS = 5  # times those, for all rounds together
_GROWTH = (0.2, 1.0)  # the least and the most that a round adds, as a share of the draws so far
_MOST_THINNING = 4.0
_THINNING_MARGIN = 2.0  # since the draws so far stay as correlated as they were
_GRACE_SECONDS = 3.0  # for an executor's chains to hand in their draws after an interrupt


def most_draws(keywords: Keywords) -> int:
    """Count the draws of all chains, if every extra round is needed."""
    return keywords.get("chains", CHAINS) * keywords.get("draws", _MOST_ROUNDS * DRAWS)


@contextmanager
def _while_sampling(watch: Watch, users_callback: Any, advance: Callable[[float], None]) -> Iterator[Any]:
    """Provide the callback that ends every chain after an interrupt. Other threads wait until the first draw."""
    with ExitStack() as setting_up:
        setting_up.enter_context(graph_lock)

        def callback(trace: Any, draw: Any) -> None:
            setting_up.close()
            watch.patient = True
            advance(1)
            with watching(watch):  # notes an interrupt that the user's callback raises, too
                checkpoint()
                if users_callback is not None:
                    users_callback(trace=trace, draw=draw)

        yield callback


def _sample(plan: Plan, watch: Watch, keywords: Keywords, advance: Callable[[float], None]) -> Groups:
    """Run ``pm.sample`` once; return nothing if an interrupt came before the first draw."""
    keywords = dict(keywords)
    design = plan.target.design
    # PyMC's own quiet= and blas_cores= would change the whole process's settings.
    hidden_below = logging.CRITICAL if keywords.pop("quiet") else logging.WARNING
    keywords |= {"blas_cores": None, "compile_kwargs": {"mode": INTERPRETED}, "compute_convergence_checks": False}
    model = stand_in_model(design, for_chains=True)
    names = [variable.name for variable in model.unobserved_RVs if variable.name != "y"]
    keywords |= {"var_names": names} if "trace" in keywords else {"trace": quick_trace(design, model, names)}
    if sys.platform == "linux":  # other ways to start a process run the user's script again
        keywords.setdefault("mp_ctx", "fork")
    step = FitStep(plan, model=model, **keywords.pop("collapsed"))
    try:
        with quiet_pymc(hidden_below), _while_sampling(watch, keywords.pop("callback", None), advance) as callback:
            idata = pm.sample(model=model, step=step, callback=callback, **keywords)
    except (ValueError, EOFError, ConnectionError) as error:
        if isinstance(error, ValueError) and str(error).startswith(NO_DRAWS):
            watch.interrupted = True
        elif not watch.interrupted:
            if not isinstance(error, ValueError):
                error.add_note(_NO_MAIN_GUARD)
            raise
        return {}
    groups = {name: group.to_dataset() for name, group in idata.children.items() if "chain" in group.dims}
    return groups if "posterior" in groups and groups["posterior"].sizes["draw"] else {}


def _remote_chain(packed: Plan | bytes, shared: Watch, keywords: Keywords) -> Groups:
    plan = cloudpickle.loads(packed) if isinstance(packed, bytes) else packed
    with watching(shared) as watch, one_blas_thread(), suppress(KeyboardInterrupt):
        return _sample(plan, watch, keywords, lambda _: None)
    return {}


def _round(plan: Plan, entropy: list[int], executor: Executor | None, keywords: Keywords) -> Groups:
    def seed(first_chain: int) -> np.random.Generator:
        # PyMC spawns a child for each chain, so skipping children gives a lone chain its usual stream.
        return np.random.default_rng(np.random.SeedSequence(entropy, n_children_spawned=first_chain))

    title = f"Drawing {keywords['draws']:,} more" if entropy[1] else "Tuning and drawing"
    with watching() as watch, stage(title, keywords["chains"] * (keywords["tune"] + keywords["draws"])) as advance:
        if executor is None:
            return _sample(plan, watch, keywords | {"random_seed": seed(0)}, advance)
        # A modeller's own code is beyond the plain pickle that an executor may use.
        packed = cloudpickle.dumps(plan) if plan.target.design.additions else plan
        futures = []
        for chain in range(keywords["chains"]):
            own: Keywords = keywords | {"chains": 1, "cores": 1, "progressbar": False, "random_seed": seed(chain)}
            if "initvals" in own:
                own["initvals"] = own["initvals"][chain]
            futures.append(executor.submit(_remote_chain, packed, watch, own))
        try:
            await_all(futures)
        except KeyboardInterrupt:
            watch.interrupted = watch.patient = True
    begun = [future for future in futures if not future.cancelled()]
    wait(begun, _GRACE_SECONDS)
    results = [result for future in begun if future.done() and (result := future.result())]
    return {name: _join([result[name] for result in results], "chain") for name in results[0]} if results else {}


def _join(parts: list[xr.Dataset], dim: str) -> xr.Dataset:
    """Join chains, cut to the shortest, or rounds of the same chains."""
    joined = xr.concat(parts, dim, data_vars="minimal", coords="minimal", compat="override", join="inner")
    return joined.assign_coords({dim: np.arange(joined.sizes[dim])})


def _last_draws(design: BaseDesign, posterior: xr.Dataset) -> list[dict[str, Any]]:
    final = posterior.isel(draw=-1).drop_vars(design.unknowns.derived_names())
    return [
        {str(name): values.to_numpy()[chain] for name, values in final.data_vars.items()}
        for chain in range(final.sizes["chain"])
    ]


def _settings(keywords: Keywords) -> Keywords:
    """Return the keywords of the first round. PyMC shows its own bar only if the user has styled it."""
    settings: Keywords = {"draws": DRAWS, "tune": FitStep.default_tune_steps, "chains": CHAINS, "collapsed": {}}
    settings |= keywords
    settings.setdefault("cores", min(settings["chains"], default_cores()))
    if "target_accept" in settings:
        settings["collapsed"] = settings["collapsed"] | {"target_accept": settings.pop("target_accept")}
    shown = settings.get("progressbar", True)
    settings.setdefault("quiet", not shown)
    return settings | {"progressbar": shown if uses_pymcs_bar(keywords) and not settings["quiet"] else False}


def uses_pymcs_bar(keywords: Keywords) -> bool:
    """Say whether the user has asked for one of PyMC's kinds or themes of progress bar."""
    return "progressbar_theme" in keywords or isinstance(keywords.get("progressbar"), str)


def _more_draws(mixing: Mixing, most: int) -> int:
    """Return the length of the next round, for chains that may have so many draws."""
    if (so_far := mixing.n_draws) >= most or not (shortfall := mixing.shortfall()):
        return 0
    return min(int(np.ceil(so_far * np.clip(shortfall, *_GROWTH) / 10)) * 10, most - so_far)


def _thinning(mixing: Mixing, most: int) -> float:
    """Return the factor on each later draw's trajectories, if ``most`` draws would be too few but not hopelessly so."""
    needed = mixing.n_draws * (1 + mixing.shortfall()) / most
    return _THINNING_MARGIN * needed if 1 < needed <= _MOST_THINNING else 1.0


def run_chains(
    design: BaseDesign, rng: np.random.Generator, executor: Executor | None, keywords: Keywords
) -> tuple[Groups, list[str]]:
    """Return the sampler's groups, and the fit's problems.

    Unless the user chose ``draws``, chains that have not mixed go on, for as long as their mixing so far calls for.
    """
    settings = _settings(keywords)
    entropy = int(rng.integers(2**63))
    most = most_draws(keywords) // settings["chains"]
    groups: Groups = {}
    extra = int("draws" not in keywords)  # storing, scoring and the momentum cost a draw as much as a trajectory
    a_draw = count_trajectories(settings["collapsed"].get("path_length") or usual_path_length(design))
    expected = settings["tune"] * a_draw + keywords.get("draws", _USUAL_DRAWS) * (a_draw + extra)
    pace = None if keywords.get("quiet") else Pace(expected * np.ceil(settings["chains"] / settings["cores"]))
    target = Target(design)
    with watching() as watch:
        start = prepared(target, keywords.get("cores", default_cores()), None, True, pace)
        plan = Plan(target, start, extra, "initvals" in keywords)
        for attempt in range(most):
            new: Groups = {}
            with suppress(KeyboardInterrupt):
                new = _round(plan, [entropy, attempt], executor, settings)
            watch.patient = True
            sizes = new["posterior"].sizes if new else {"chain": 0, "draw": 0}
            watch.interrupted |= (sizes["chain"], sizes["draw"]) != (settings["chains"], settings["draws"])
            if not groups and not new:
                raise KeyboardInterrupt("The fit was interrupted during tuning, before its first draw.")
            learned = [np.asarray(own).item() for own in new["sample_stats"][LEARNED].to_numpy()[:, -1]] if new else []
            new = {name: group.drop_vars(LEARNED, errors="ignore") for name, group in new.items()}
            if not groups:
                groups = new
            elif sizes["chain"] == settings["chains"]:
                groups |= {name: _join([groups[name], new[name]], "draw") for name in new if "warmup" not in name}
            mixing = Mixing(groups["posterior"])
            if watch.interrupted or not (more := _more_draws(mixing, most)):
                break
            if "trace" in keywords and not attempt:
                log.warning("The chains need more draws, and your trace keeps only their last round. Set draws=.")
            plan = plan.after(learned)
            if plan.extra_trajectories == extra:
                plan = plan._replace(extra_trajectories=round((a_draw + extra) * _thinning(mixing, most)) - a_draw)
            tune = 0 if plan.tuned else keywords.get("tune", FitStep.default_tune_steps)
            settings |= {"draws": more, "tune": tune, "initvals": _last_draws(design, groups["posterior"])}
    return groups, sampling_problems(groups["sample_stats"], mixing.problems())

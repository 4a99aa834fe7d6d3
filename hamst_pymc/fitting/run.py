"""From a panel to a fit."""

import difflib
import inspect
import json
import logging
from concurrent.futures import Executor
from dataclasses import fields
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from hamst_pymc.data.panel import Panel
from hamst_pymc.fitting import chains, groups, laplace
from hamst_pymc.fitting.draws import default_cores
from hamst_pymc.fitting.fit import Fit, warn_of_problems
from hamst_pymc.fitting.memory import require_fit_fits, require_sites_fit
from hamst_pymc.fitting.spread import spread_problems
from hamst_pymc.model.checks import check_panel
from hamst_pymc.model.design import MAX_EXACT_SITES, Design
from hamst_pymc.model.options import Options, split_keywords
from hamst_pymc.sampling.base import one_blas_thread

MAX_SAMPLED_VALUES = 50_000  # cells, at which sampling a panel in blocks takes about half an hour on two cores
_MAX_STORED_MOMENTUM = 20_000_000  # floats, unless the user asks
_RESERVED = {"model", "var_names", "return_inferencedata", "kwargs", "nuts_sampler", "nuts_sampler_kwargs"}

_log = logging.getLogger("pymc.hamst")


def fit(
    panel: Panel,
    *,
    method: str = "auto",
    store_momentum: bool | int | None = None,
    executor: Executor | None = None,
    random_seed: Any = None,
    **keywords: Any,
) -> Fit:
    """Fit the Hamiltonian spatio-temporal model.

    Parameters
    ----------
    panel : Panel
        From `read_panel`.
    method : {"auto", "sample", "laplace"}
        "sample" is exact, and "laplace" a quick approximation. "auto" samples, unless the panel has
        more than 100 sites and more than 50,000 cells.
    store_momentum : bool or int, optional
        Whether to keep ``x`` in the posterior; a number k keeps every k-th draw, in the group
        ``momentum``. By default it is kept if the sampler draws it and it takes under 160 MB.
        Predictions do not need it.
    executor : concurrent.futures.Executor, optional
        Runs each chain. A seed gives the same draws with or without one.
    random_seed : int or numpy.random.Generator, optional
    **keywords
        The options of `build_model`. Others, such as ``draws``, ``tune``, ``chains``, ``cores``,
        ``target_accept`` and ``progressbar``, go to ``pm.sample``. Without ``draws``, two chains run
        1,000 draws each, and go on to at most 3,000 if they have not converged.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the fit fails a check.
    """
    fitted = fit_quietly(panel, method, store_momentum, executor, random_seed, **keywords)
    warn_of_problems(fitted, 2)
    return fitted


def fit_gp(
    panel: Panel,
    *,
    stationary: bool = True,
    method: str = "auto",
    store_momentum: bool | int | None = None,
    executor: Executor | None = None,
    random_seed: Any = None,
    **keywords: Any,
) -> Fit:
    """Fit the baseline: an AR(1) latent field with Matérn innovations, plus noise.

    Parameters
    ----------
    panel : Panel
    stationary : bool, default True
        If False, the variance, the range and the noise vary over space.
    method, store_momentum, executor, random_seed, **keywords
        As for `fit`, but for ``variant``, ``mass`` and ``potential``. Here ``x`` is the latent field.

    Returns
    -------
    Fit
    """
    if "variant" in keywords:
        raise TypeError("fit_gp takes no variant=. Use hamst.fit for the Hamiltonian variants.")
    keywords |= {"variant": "gp", "stationary": stationary}
    fitted = fit_quietly(panel, method, store_momentum, executor, random_seed, **keywords)
    warn_of_problems(fitted, 2)
    return fitted


def _check_keywords(keywords: dict[str, Any]) -> None:
    known = (set(inspect.signature(pm.sample).parameters) - _RESERVED) | {"target_accept", "collapsed"}
    for name in keywords.keys() - known:
        near = difflib.get_close_matches(name, [*known, *(option.name for option in fields(Options))], 1)
        remedy = f"Did you mean {near[0]}=?" if near and name not in _RESERVED else "For full control, use build_model."
        raise TypeError(f"A fit takes no keyword {name!r}. {remedy}")
    for name in ("draws", "chains", "cores"):
        if keywords.get(name, 1) < 1:
            raise ValueError(f"{name}={keywords[name]} must be at least 1.")


def fit_quietly(
    panel: Panel,
    method: str = "auto",
    store_momentum: bool | int | None = None,
    executor: Executor | None = None,
    random_seed: Any = None,
    **keywords: Any,
) -> Fit:
    """Do the work of `fit`, for callers that report ``Fit.problems`` themselves."""
    store = store_momentum
    options, keywords = split_keywords(keywords)
    keywords = {
        name: value for name, value in keywords.items() if value is not None and name != "compute_convergence_checks"
    }
    _check_keywords(keywords)
    if method not in ("auto", "sample", "laplace"):
        raise ValueError(f"method={method!r} is unknown. Choose 'auto', 'sample' or 'laplace'.")
    if store is not None and not (isinstance(store, int | np.integer) and store >= 0):
        raise ValueError(f"store_momentum={store!r} must be True, False, or k to keep every k-th draw.")
    check_panel(panel)
    require_sites_fit(len(panel.sites))
    with one_blas_thread():
        design = Design(panel, options)
    large = not design.exact and design.values.size > MAX_SAMPLED_VALUES
    likelihood = "exact" if design.exact else f"approximated in blocks of {design.block_size} sites"
    if method == "auto":
        method = "laplace" if large else "sample"
    if not design.exact and options.block_size == "auto" and not keywords.get("quiet"):
        _log.info(f"{len(design.fitted)} sites: the likelihood is {likelihood}; method={method!r}.")

    rng, cores = np.random.default_rng(random_seed), keywords.get("cores", default_cores())
    if method == "laplace":
        n_draws = keywords.get("draws", laplace.DRAWS_FOR_MANY_SITES if large else laplace.DRAWS)
        require_fit_fits(design, n_draws, cores, store == 1)
        found, problems = laplace.approximate(design, n_draws, rng, cores)
    else:
        n_draws = keywords.get("draws", chains.DRAWS) * keywords.get("chains", chains.CHAINS)
        if store is None:
            store = design.has_momentum and n_draws * design.values.size <= _MAX_STORED_MOMENTUM
        require_fit_fits(design, n_draws, cores, store == 1)
        found, problems = chains.run_chains(design, store == 1 and design.has_momentum, rng, executor, keywords)
        try:
            found["log_likelihood"] = groups.log_likelihood(design, found["posterior"], cores)
        except KeyboardInterrupt:
            problems.append("The fit was interrupted after sampling, and has no log likelihood. Refit to compare it.")
    if len(design.fitted) > MAX_EXACT_SITES:
        problems += spread_problems(design, found["posterior"])
    if store and "x" not in found["posterior"]:
        momentum = groups.momentum(design, found["posterior"].isel(draw=slice(None, None, int(store))), rng, cores)
        found |= {"posterior": found["posterior"].assign(momentum)} if store == 1 else {"momentum": momentum}

    idata = xr.DataTree.from_dict(found | {"observed_data": groups.observed_data(design)})
    idata.attrs = {"method": method, "likelihood": likelihood, "problems": json.dumps(problems)}
    idata.attrs |= {"centre": design.centre, "scale": design.scale, "distance_unit": design.space.unit}
    return Fit(design, idata)

"""From a panel to a fit."""

import json
from concurrent.futures import Executor
from importlib.metadata import version
from typing import Any

import numpy as np
import pymc as pm
import xarray as xr

from hamst_pymc.data.variables import Data, require_data
from hamst_pymc.fitting import chains, laplace
from hamst_pymc.fitting.additions import added_data, with_added_variables, with_deterministics
from hamst_pymc.fitting.checks.answer import check_answer
from hamst_pymc.fitting.first_run import compiling_ahead
from hamst_pymc.fitting.given_model import design_to_fit, modellers_part
from hamst_pymc.fitting.keywords import check_keywords, check_laplace_keywords, initial_values
from hamst_pymc.fitting.like import DEFAULT, with_parts_of_default
from hamst_pymc.fitting.memory import require_fit_fits
from hamst_pymc.fitting.results import groups
from hamst_pymc.fitting.results.fit import Fit
from hamst_pymc.fitting.results.summary import data_notes
from hamst_pymc.model import choices
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.draws import in_model_names
from hamst_pymc.model.graph.build import build_model
from hamst_pymc.model.joint_design import design_for
from hamst_pymc.model.mean.own_mean import MeanCallable
from hamst_pymc.model.options import METHOD_OPTIONS, model_keywords
from hamst_pymc.model.variable_options import options_for
from hamst_pymc.runtime.interrupts import checkpoint, watching
from hamst_pymc.runtime.progress import showing_progress
from hamst_pymc.runtime.quiet import log
from hamst_pymc.runtime.threads import default_cores, one_blas_thread
from hamst_pymc.runtime.types import Keywords, PerVariable, Seed
from hamst_pymc.sampling.coordinates.vector import Coordinates

_MAX_STORED_MOMENTUM = 20_000_000  # floats, unless the user asks


def fit_quietly(
    panel: Data | pm.Model,
    method: str = "auto",
    store_momentum: bool | int | None = None,
    executor: Executor | None = None,
    random_seed: Seed = None,
    mean: PerVariable[MeanCallable] | None = None,
    like: str | None = None,
    **keywords: Any,
) -> Fit:
    """Do the work of `fit`, for callers that report ``Fit.problems`` themselves."""
    of_the_model = {name: keywords.pop(name) for name in model_keywords() if name in keywords}
    keywords = {name: value for name, value in (keywords | {"executor": executor}).items() if value is not None}
    check_keywords(keywords)
    keywords.pop("compute_convergence_checks", None)
    if method not in ("auto", "sample", "laplace"):
        raise ValueError(f"method={method!r} is unknown. Choose 'auto', 'sample' or 'laplace'.")
    if store_momentum is not None and not (isinstance(store_momentum, int | np.integer) and store_momentum >= 0):
        raise ValueError(f"store_momentum={store_momentum!r} must be True, False, or k to keep every k-th draw.")
    if like is not None:
        if like != DEFAULT or of_the_model.get("variant") != "gp" or isinstance(panel, pm.Model):
            raise ValueError(f"like= takes {DEFAULT!r} with variant='gp'. To follow a fit, call fit_gp(like=fit).")
        require_data(panel)
        of_the_model = with_parts_of_default(panel, of_the_model)
    shown = keywords.get("progressbar", True) and not keywords.get("quiet") and not chains.uses_pymcs_bar(keywords)
    with watching(), one_blas_thread(), showing_progress(bool(shown)):
        design, model = specified(panel, mean, of_the_model)
        with compiling_ahead(design.options, keywords.get("cores", default_cores()), bool(keywords.get("quiet"))):
            found, about = _fit(design, method, store_momentum, np.random.default_rng(random_seed), keywords)
        return _as_fit(design, model, found, about)


def specified(
    source: Data | pm.Model, mean: PerVariable[MeanCallable] | None, options: Keywords
) -> tuple[BaseDesign, pm.Model | None]:
    """Return the design to fit, and the PyMC model that carries it, if there is one yet."""
    if isinstance(source, pm.Model):
        of_the_method = {name: options.pop(name) for name in METHOD_OPTIONS if name in options}
        if options or mean is not None:
            raise TypeError(f"A model already holds its options. Pass {next(iter(options), 'mean')}= to build_model.")
        design = design_to_fit(source.root)
        return design.with_additions(design.options.changed(**of_the_method), design.additions), source.root
    require_data(source)
    if mean is None:
        return design_for(source, options_for(source, options)), None
    outer = pm.Model.get_context(error_if_none=False)
    with pm.Model(model=None) if outer is None else modellers_part(outer.root) as model:
        build_model(source, mean=mean, **options)
    return design_to_fit(model), model


def _choose_method(design: BaseDesign, asked: str) -> dict[str, choices.Choice]:
    """Return the choices of the method."""
    options = design.options
    made = {"method": choices.method(asked, design.values.size, design.in_blocks)}
    n_parameters = Coordinates(design).n_time_invariant
    n_times = len(design.values)
    if options.composite and (design.exact or made["method"].value != "laplace"):
        raise ValueError("composite=True needs method='laplace', and sites in blocks. Leave it out, or pass those.")
    made["dense_curvature"] = choices.dense_curvature(options, n_parameters)
    if made["method"].value == "laplace":
        dense = bool(made["dense_curvature"].value)
        made["composite"] = choices.composite(options, n_times, design.exact, dense)
        made["joint_mean"] = choices.joint_mean(options)
        made["pilot"] = choices.pilot(options, n_times, dense)
    return made


def _fit(
    design: BaseDesign, asked: str, store: int | None, rng: np.random.Generator, keywords: Keywords
) -> tuple[chains.Groups, dict[str, Any]]:
    """Return the groups of draws, under the library's own names, and the fit's attributes."""
    made = _choose_method(design, asked)
    method = made["method"].value
    likelihood = "exact" if design.exact else f"approximated in blocks of {design.block_size} sites"
    if not design.exact and "block_size" in design.options.reasons and not keywords.get("quiet"):
        columns = "sites" if len(design.members) == 1 else "series"
        log.info(f"{len(design.points)} {columns}: the likelihood is {likelihood}; method={method!r}.")
    for note in () if keywords.get("quiet") else data_notes(design):
        log.warning(note)
    cores = keywords.get("cores", default_cores())
    if method == "laplace":
        check_laplace_keywords(keywords, asked == "laplace")
        keywords = {"draws": choices.laplace_draws(design.values.size), "chains": 1} | keywords
    n_draws = chains.most_draws(keywords)
    n_momenta = n_draws / store if store else 0.0
    if store is None and method == "sample" and design.has_momentum:
        n_momenta = min(n_draws, _MAX_STORED_MOMENTUM // design.values.size)
    require_fit_fits(design, n_draws, cores, n_momenta)

    if method == "laplace":
        (start,) = initial_values(design, keywords.get("initvals"), 1)
        chosen = design.options.changed(**{name: made[name].value for name in METHOD_OPTIONS})
        resolved = design.with_additions(chosen, design.additions)
        found, problems = laplace.approximate(resolved, keywords["draws"], keywords["chains"], start, rng, cores)
    else:
        if "initvals" in keywords:
            keywords["initvals"] = initial_values(design, keywords["initvals"], keywords.get("chains", chains.CHAINS))
        found, problems = chains.run_chains(design, rng, keywords.pop("executor", None), keywords)
        for group in found.keys() & {"posterior", "warmup_posterior"}:
            found[group] = with_added_variables(design, found[group])
        if store is None:
            store = found["sample_stats"]["lp"].size <= n_momenta
    about: dict[str, Any] = {"method": method, "likelihood": likelihood, "hamst_version": version("hamst_pymc")}
    with watching() as watch:
        watch.patient = True
        try:
            checkpoint()
            about["answer"], faults = check_answer(design, found["posterior"])
            problems += faults
            _finish(design, found, problems, store, rng, cores)
        except KeyboardInterrupt:
            problems.insert(0, _interruption(found))
    return found, about | {"problems": json.dumps(problems), "choices": json.dumps(made)}


def _as_fit(design: BaseDesign, model: pm.Model | None, found: chains.Groups, about: dict[str, Any]) -> Fit:
    """Gather the groups that were ``found``, the data and the log prior, under the names of the ``model``."""
    posterior = found["posterior"]
    data = groups.data_groups(design)
    for name in design.unknowns.units.keys() & posterior.keys():
        posterior[name].attrs["units"] = design.unknowns.units[name]
    if model is not None:
        found = found | {"posterior": with_deterministics(design, model, posterior)}
        data = added_data(design, model, data)
    named = {name: in_model_names(design, group) for name, group in found.items() if name.endswith("posterior")}
    idata = xr.DataTree.from_dict(found | named | data | {"log_prior": groups.log_prior(design, posterior)})
    idata.attrs = about | {"distance_unit": design.space.unit}
    for member in design.members:
        idata.attrs |= member.names.in_full({"centre": member.design.centre, "scale": member.design.scale})
    fitted = Fit(design, idata)
    if model is not None:
        fitted.model = model
    return fitted


def _finish(
    design: BaseDesign,
    found: chains.Groups,
    problems: list[str],
    store: int | None,
    rng: np.random.Generator,
    cores: int,
) -> None:
    """Add to ``found`` and ``problems`` what follows from the draws."""
    checkpoint()
    if "log_likelihood" not in found:
        found["log_likelihood"] = groups.log_likelihood(design, found["posterior"], cores)
    if store:
        momentum = groups.momentum(design, found["posterior"].isel(draw=slice(None, None, int(store))), rng, cores)
        failed = momentum["x"].isnull().any(momentum["x"].dims[2:])
        if store == 1:
            found["sample_stats"]["momentum_failed"] = failed
        if failed.any():
            problems.append(
                f"{float(failed.mean()):.1%} of the draws of the momentum met a singular covariance, and are NaN "
                "(momentum_failed). Keep the ridge and nuggets off zero, or merge sites that share a place."
            )
        found |= {"posterior": found["posterior"].assign(momentum)} if store == 1 else {"momentum": momentum}
    checkpoint()


def _interruption(found: chains.Groups) -> str:
    sizes = found["posterior"].sizes
    lacking = "" if "log_likelihood" in found else " To compare it, first call fit.compute_log_likelihood()."
    return f"The fit was interrupted; it keeps {sizes['chain']} × {sizes['draw']} draws. Fit again for more.{lacking}"

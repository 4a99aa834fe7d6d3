"""`fit` and `fit_gp` as users call them."""

import inspect
from collections.abc import Callable, Container, Mapping, Sequence
from concurrent.futures import Executor
from functools import wraps
from typing import Any

import pymc as pm

from hamst_pymc.data.variables import Data
from hamst_pymc.fitting.like import SHARED_WITH_GP, options_like
from hamst_pymc.fitting.results.fit import Fit, warn_of_problems
from hamst_pymc.fitting.run import fit_quietly
from hamst_pymc.runtime.types import Keywords, PerVariable, Seed


def _noting_keywords[**P](function: Callable[P, Fit]) -> Callable[P, Fit]:
    """Pass on the names of the keywords that a caller wrote, since even one at its default overrides ``like=``."""

    @wraps(function)
    def noted(*arguments: P.args, **keywords: P.kwargs) -> Fit:
        keywords["written"] = set(keywords)
        return function(*arguments, **keywords)

    return noted


def fit(
    panel: Data | pm.Model,
    *,
    transform: PerVariable[str | float | None] = None,
    covariates: PerVariable[Sequence[str] | str | None] = (),
    trend: PerVariable[bool] = False,
    season: PerVariable[float | str | Sequence[float | str] | None] = None,
    harmonics: PerVariable[int] = 2,
    censored_below: PerVariable[float | None] = None,
    censored_above: PerVariable[float | None] = None,
    formula: PerVariable[str | None] = None,
    family: PerVariable[str] = "gaussian",
    exposure: PerVariable[str | float | None] = None,
    trials: PerVariable[str | int | None] = None,
    error: PerVariable[str | float | None] = None,
    site_effects: PerVariable[bool] = True,
    standardize: PerVariable[bool] = True,
    smoothness: float | str | None = None,
    anisotropy: PerVariable[bool | None] = None,
    deformation: bool | None = None,
    site_geometry: PerVariable[bool | None] = None,
    transport: PerVariable[bool | None] = None,
    volatility: PerVariable[bool | None] = None,
    tails: bool | None = None,
    screen: PerVariable[bool | None] = None,
    site_noise: bool | None = None,
    drift: PerVariable[bool | str | None] = None,
    patterns: PerVariable[bool | None] = None,
    axes: Sequence[str] | str | None = (),
    stationary: bool = True,
    block_size: int | str | None = "auto",
    priors: Mapping[str, Any] | None = None,
    variant: str = "spatial",
    mass: Any = None,
    c: float = 1.0,
    potential: str | None = None,
    potential_kernel: str = "gaussian",
    method: str = "auto",
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    target_accept: float | None = None,
    initvals: Any = None,
    store_momentum: bool | int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
    **keywords: Any,
) -> Fit:
    """Fit the Hamiltonian spatio-temporal model.

    The keywords from ``transform`` to ``potential_kernel`` choose the model, and `build_model` explains them.

    Parameters
    ----------
    panel : Panel, dict of Panel or pymc.Model
        From `read_panel`; or several variables, as from `read_panels`, for which each option may be a dict; or a model
        from `build_model`, with anything that you have added to it. A model already holds its options. The fit first
        checks its own fast density against that model's.
    method : {"auto", "sample", "laplace"}
        "sample" is exact, and "laplace" a quick approximation. "auto" samples, unless the panel is very large;
        see `Fit.choices`.
    store_momentum : bool or int, optional
        Whether to keep ``x`` in the posterior; a number k keeps every k-th draw, in the group
        ``momentum``. By default it is kept by a sampled, exact fit, if it takes under 160 MB.
        Predictions do not need it.
    executor : concurrent.futures.Executor, optional
        Runs each chain. A seed gives the same draws with or without one.
    random_seed : int or numpy.random.Generator, optional
    draws, tune, chains, cores, target_accept, initvals, progressbar
        As in ``pm.sample``. Without ``draws``, two chains keep 350 draws each, and go
        on to at most 1,750 until they have converged.
    **keywords
        Any other option that `Fit.choices` lists, or `build_model`'s ``mean`` inside ``with pm.Model():``.
        ``callback`` is as in ``pm.sample``, and ``collapsed`` is a dict for `CollapsedStep`.
        ``compute_convergence_checks=False`` lists the problems without a warning.

    Returns
    -------
    Fit

    Warns
    -----
    ConvergenceWarning
        If the fit fails a check.
    """
    return _fit_and_warn(_given(fit, locals()), 3)


@_noting_keywords
def fit_gp(
    panel: Data,
    *,
    like: Fit | str | None = None,
    transform: PerVariable[str | float | None] = None,
    covariates: PerVariable[Sequence[str] | str | None] = (),
    trend: PerVariable[bool] = False,
    season: PerVariable[float | str | Sequence[float | str] | None] = None,
    harmonics: PerVariable[int] = 2,
    censored_below: PerVariable[float | None] = None,
    censored_above: PerVariable[float | None] = None,
    formula: PerVariable[str | None] = None,
    family: PerVariable[str] = "gaussian",
    exposure: PerVariable[str | float | None] = None,
    trials: PerVariable[str | int | None] = None,
    error: PerVariable[str | float | None] = None,
    site_effects: PerVariable[bool] = True,
    standardize: PerVariable[bool] = True,
    smoothness: float | str | None = None,
    anisotropy: PerVariable[bool | None] = None,
    deformation: bool | None = None,
    site_geometry: PerVariable[bool | None] = None,
    transport: PerVariable[bool | None] = None,
    volatility: PerVariable[bool | None] = None,
    tails: bool | None = None,
    screen: PerVariable[bool | None] = None,
    site_noise: bool | None = None,
    drift: PerVariable[bool | str | None] = None,
    patterns: PerVariable[bool | None] = None,
    axes: Sequence[str] | str | None = (),
    stationary: bool = True,
    block_size: int | str | None = "auto",
    priors: Mapping[str, Any] | None = None,
    method: str = "auto",
    draws: int | None = None,
    tune: int | None = None,
    chains: int | None = None,
    cores: int | None = None,
    target_accept: float | None = None,
    initvals: Any = None,
    store_momentum: bool | int | None = None,
    executor: Executor | None = None,
    progressbar: bool = True,
    random_seed: Seed = None,
    **keywords: Any,
) -> Fit:
    """Fit the baseline: an AR(1) latent field with Matérn innovations, plus noise.

    Parameters
    ----------
    panel : Panel or dict of Panel
    like : Fit or "default", optional
        Take that fit's mean, transform, family, censoring and parts, so that the two differ only in their dynamics.
        Its priors and its method are not taken. Any other keyword overrides what it has. "default" needs no fit,
        and takes the parts that `fit` would choose for this panel.
    stationary : bool, default True
        If False, the variance, the range and the noise vary over space.
    **keywords
        The others are as for `fit`, but without ``like`` the parts are off by default. Here ``x`` is the latent field.

    Returns
    -------
    Fit
    """
    if "variant" in keywords:
        raise TypeError("fit_gp takes no variant=. Use hamst.fit for the Hamiltonian variants.")
    written = keywords.pop("written")
    given = _given(fit_gp, locals(), written) | {"variant": "gp"}
    if not isinstance(like, Fit):
        return _fit_and_warn(given, 4)
    del given["like"]
    with options_like(like, SHARED_WITH_GP) as shared:
        return _fit_and_warn(shared | given, 4)


def _given(function: Callable[..., Fit], arguments: Keywords, written: Container[str] = ()) -> Keywords:
    """Return a ``function``'s ``arguments`` that were ``written`` or changed, with its other keywords."""
    parameters = inspect.signature(function).parameters
    named = {name: arguments[name] for name, parameter in parameters.items() if parameter.kind != parameter.VAR_KEYWORD}
    changed = {
        name: value
        for name, value in named.items()
        if name in written or not _is_default(value, parameters[name].default)
    }
    return changed | arguments["keywords"]


def _is_default(value: object, default: object) -> bool:
    return type(value) is type(default) and value == default


def _fit_and_warn(keywords: Keywords, depth: int) -> Fit:
    fitted = fit_quietly(**keywords)
    if keywords.get("compute_convergence_checks", True):
        warn_of_problems(fitted, depth)
    return fitted

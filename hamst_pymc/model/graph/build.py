"""The PyMC model of a panel."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import pymc as pm

from hamst_pymc.data.panel import Panel
from hamst_pymc.data.variables import Data, naming
from hamst_pymc.model.graph.assembly import add_design, model_of
from hamst_pymc.model.graph.mean_fit import own_mean
from hamst_pymc.model.joint_design import design_for, panels_to_fit
from hamst_pymc.model.mean.own_mean import MeanCallable
from hamst_pymc.model.options import Options
from hamst_pymc.model.priors.given import Hierarchical, hierarchical_priors
from hamst_pymc.model.variable_options import by_variable, options_for, with_each
from hamst_pymc.runtime.quiet import log
from hamst_pymc.runtime.types import Keywords, PerVariable


def _with_hierarchy(model: pm.Model, options: Options) -> Options:
    """Mark the priors whose parameters are variables of the ``model``."""
    return options.changed(priors={**options.priors, **hierarchical_priors(model, options.priors)})


def _with_own_means(model: pm.Model, mean: PerVariable[MeanCallable], data: Data, options: Options) -> Options:
    panels = panels_to_fit(data, options)
    functions: Keywords = {"": mean} if isinstance(data, Panel) else by_variable("mean", mean, list(data))

    def with_own_mean(own: Options) -> Options:
        if (function := functions.get(own.variable or "")) is None:
            return own
        with naming(own.variable):
            return own.changed(own_mean=own_mean(model, function, panels[own.variable], own))

    return with_each(options, with_own_mean)


def build_model(
    panel: Data,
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
    mean: PerVariable[MeanCallable] | None = None,
    **choices: int | None,
) -> pm.Model:
    """Build the model of a panel as an ordinary PyMC model.

    Inside ``with pm.Model():``, it adds to that model. `fit` takes the result, and a bare ``pm.sample()`` picks this
    library's step methods. Both also take any potentials, data and continuous variables that you add, unless those
    depend on the momentum ``x`` or on a gap.

    Parameters
    ----------
    panel : Panel, or dict of Panel
        A dict, such as `read_panels` gives, holds several variables, which are matched by position and time. Each
        option is then one for all of them, or a dict by variable. A parameter of one is named like ``pm25::beta``.
    variant : {"spatial", "paper"}
        The default adds spatially correlated noise to the paper's equations.
    transform : {None, "sqrt", "log", "learned"} or float
        The scale on which the values are modelled. A number is a power of the values, and "learned" takes the power
        from the data; see `Fit.choices`.
    covariates : list of str
        Covariates of the panel that enter the mean: numbers, categories, or a coordinate such as "lat".
    censored_below : float, optional
        Values at or below it say only that the process was below it, as a dry day does with 0. Predictions
        below it are reported as it. Cells that were read as ``<0.5`` are censored without this option.
    censored_above : float, optional
        The same for values at or above it, as from a saturated sensor, and for cells that were read as ``>100``.
    formula : str, optional
        Further terms of the mean, such as ``"s(temperature) + wind * landuse + (trend | site)"``. It may hold
        interactions, ``log``, ``sqrt``, ``exp``, ``I(x ** 2)``, a factor ``C(x)``, a penalised spline ``s(x)`` or
        ``s(x, k=20)``, and a slope that varies over space, ``(x | site)``. See `Fit.curve` and `Fit.slopes`.
        It may also hold a random effect for each level of a category, ``(1 | crew)``; a covariate's value so many steps
        before, ``lag(x)`` or ``lag(x, 7)``; and a term whose coefficient is one, ``offset(log(area))``.
    family : {"gaussian", "poisson", "negative_binomial", "binomial"}
        For counts, the model is that of their log rate or log odds, and ``tails`` and ``screen`` are off. A negative
        binomial count of mean μ has the variance μ + μ² / ``dispersion``. A count that was read as ``<5`` is at most 4.
    exposure, trials : str or float, default 1
        The covariate, or the one number, that multiplies a rate, or that counts a binomial's trials.
    error : str or float, optional
        The covariate, or the one number, that gives the sd of each value's error, in the values' unit. Predictions
        and `Fit.impute` are then of the values without their errors.
    trend : bool
        A linear trend, common to all sites.
    season : float, {"year", "week", "day"} or a list of these, optional
        One period or several, in time steps or by name. Each site's cycle is shrunk toward the common one.
    harmonics : int, default 2
        The number of sine and cosine pairs in the season.
    site_effects : bool, default True
        Whether each site has its own level and season.
    standardize : bool, default True
        Whether to scale the anomalies to unit variance. Without it, priors are in the data's units.
    mass : {"learned", "constant", "paper"} or array (site,)
        By default "learned" for the spatial variant, and "paper" for the paper's.
    c : float, default 1
        The constant in the paper's masses.
    smoothness : {"learned", 0.5, 1.5, 2.5}
        Of the noises' correlation: a learned power of distance, which is the spatial variant's default, or Matérn's.
    anisotropy : bool
        Whether the noises' range depends on direction. This switch and the next six are on by default in the
        spatial variant, off in the Gaussian process, and absent from the paper's equations.
    site_geometry : bool
        Whether the fields over the sites (levels, seasons, masses and nuggets) learn their correlation.
    transport : bool
        Whether the other sites' last values drive a site.
    volatility : bool
        Whether the noises' scale follows the season, the regional level and, with ``tails``, recent Student-t scales.
    tails : bool
        Whether each time has a random factor on that scale, which makes the noises Student-t.
    screen : bool
        Whether readings that lie wildly far from their neighbours are treated as gaps; see `Fit.wild_readings`.
    site_noise : bool
        Whether each site has its own nugget. ``stationary=False`` switches it on by default.
    deformation : bool, optional
        Whether each site is displaced, so that the noises' correlation may depart from distance. The spatial variant
        has it by default on a long record; see `Fit.choices`.
    drift : bool or "regional", optional
        Whether the region and each site may change slowly, in a way that is no trend; see `Fit.drift`. The spatial
        variant has both by default on a long record, and the region's alone on a shorter one; see `Fit.choices`.
    patterns : bool, optional
        Whether the data's broadest patterns have their own memory, and drive one another. The spatial variant has
        them by default, unless ``transport=False``.
    axes : list of str
        Covariates with one value at each site, such as elevation, whose differences count as distance.
    stationary : bool, default True
        If False, the range varies over space too. That can fit better, and mixes worse.
    potential : {"transient", "persistent", "none"}
        "persistent" adds one potential for all time; "none" switches the potential off. The default is "transient",
        or "none" for counts and for several variables.
    potential_kernel : {"gaussian", "rational_quadratic", "matern52"}
        The potential's covariance function.
    block_size : "auto", None or int
        Sites in a block of the many-site approximation; None is exact. "auto" is exact unless there are many
        sites; see `Fit.choices`.
    priors : dict, optional
        For any parameter, a distribution such as ``pm.Beta.dist(2, 2)``, or a number that fixes it.
        Inside ``with pm.Model():``, its parameters may be variables of that model.
    mean : callable, optional
        Your own term of the mean, on the scale of the transformed values. It takes an ``xarray.Dataset`` of the
        cells, with their times, positions and covariates, and returns a tensor that broadcasts to (time, site). It may
        read any variable of the open model. A prediction calls it again for its own cells.
    **choices
        Any other option that `Fit.choices` lists, such as ``n_patterns=3``.

    Returns
    -------
    pymc.Model
        With ``y``, the transformed values, and the momentum ``x``, over (time, site) at the sites with data.
        With a ``family``, ``y`` is the log rate or log odds, and ``counts`` is observed. With ``error``, the values
        that have one are observed as ``readings``. With several variables, ``y`` and ``x`` are over (time, series),
        where a series is one variable at one site.
    """
    keywords = {name: value for name, value in locals().items() if name not in ("panel", "mean", "choices")}
    model = pm.Model.get_context(error_if_none=False)
    if model is None:
        model = pm.Model()
    options = options_for(panel, keywords | choices)
    options = _with_hierarchy(model.root, with_each(options, partial(_with_hierarchy, model.root)))
    if mean is not None:
        options = _with_own_means(model.root, mean, panel, options)
    design = design_for(panel, options)
    taken = [name for name in design.variable_names if model.name_for(name) in model.root.named_vars]
    if not taken:
        return add_design(design, model)
    clash = f"The open model already has a variable {taken[0]!r}, as the library's model does."
    remedy = "Rename it, or call build_model inside a named submodel: `with pm.Model('hamst'):`."
    if mean is not None or any(isinstance(prior, Hierarchical) for prior in design.unknowns.priors.values()):
        raise ValueError(f"{clash} {remedy}")
    log.warning(f"{clash} So build_model returns a separate model. {remedy}")
    return model_of(design)

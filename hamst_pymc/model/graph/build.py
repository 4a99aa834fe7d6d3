"""The PyMC model of a panel."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.design import Design, with_added_mean
from hamst_pymc.model.graph.additions import Additions, added_name
from hamst_pymc.model.graph.interpreter import graph_lock
from hamst_pymc.model.graph.variables import add_variable, flattened, momentum_variable, values_variable
from hamst_pymc.model.options import Options
from hamst_pymc.model.priors.families import Flat
from hamst_pymc.model.priors.given import Hierarchical, UnsavedPrior, hierarchical_priors
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.runtime.quiet import ignoring, log

MISSING = "y_unobserved"  # PyMC's name for the missing cells of y


@dataclass(eq=False)
class _Record:
    """A model's design, the names of the variables built for it, and what was found at its last inspection."""

    design: Design
    own: set[str]
    structure: tuple[int, ...] = ()
    additions: Additions | None = None
    collapsible: bool = True


_built: WeakKeyDictionary[Any, _Record] = WeakKeyDictionary()


def build_model(
    panel: Panel,
    *,
    transform: str | None = None,
    covariates: Sequence[str] | str | None = (),
    trend: bool = False,
    season: float | str | Sequence[float | str] | None = None,
    harmonics: int = 2,
    censored_below: float | None = None,
    censored_above: float | None = None,
    formula: str | None = None,
    family: str = "gaussian",
    exposure: str | float | None = None,
    trials: str | int | None = None,
    site_effects: bool = True,
    standardize: bool = True,
    smoothness: float | str | None = None,
    anisotropy: bool | None = None,
    site_geometry: bool | None = None,
    transport: bool | None = None,
    volatility: bool | None = None,
    tails: bool | None = None,
    screen: bool | None = None,
    site_noise: bool | None = None,
    drift: bool | str | None = None,
    patterns: bool | None = None,
    axes: Sequence[str] | str | None = (),
    stationary: bool = True,
    block_size: int | str | None = "auto",
    priors: Mapping[str, Any] | None = None,
    variant: str = "spatial",
    mass: Any = None,
    c: float = 1.0,
    potential: str | None = None,
    potential_kernel: str = "gaussian",
    **switches: bool | None,
) -> pm.Model:
    """Build the model of a panel as an ordinary PyMC model.

    A bare ``pm.sample()`` on it picks this library's step methods. They also take any potentials, data and
    continuous variables that you add, unless those depend on the momentum ``x`` or on a gap.

    Parameters
    ----------
    panel : Panel
    variant : {"spatial", "paper"}
        The default adds spatially correlated noise to the paper's equations.
    transform : {None, "sqrt", "log"}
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
    family : {"gaussian", "poisson", "binomial"}
        For counts, the model is that of their log rate or log odds, and ``tails`` and ``screen`` are off.
    exposure, trials : str or float, default 1
        The covariate, or the one number, that multiplies a Poisson rate, or that counts a binomial's trials.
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
        Whether the noises' scale follows the season, the regional level and, with ``tails``, recent shocks.
    tails : bool
        Whether each time has a random shock to that scale, which makes the noises Student-t.
    screen : bool
        Whether readings that lie wildly far from their neighbours are treated as gaps; see `Fit.wild_readings`.
    site_noise : bool
        Whether each site has its own nugget. ``stationary=False`` switches it on by default.
    drift : bool or "regional", optional
        Whether the region and each site may change slowly, in a way that is no trend; see `Fit.drift`. The spatial
        variant has both by default from 120 times on, and the region's alone from 48, or from 20 with ``trend=True``.
    patterns : bool, optional
        Whether the data's broadest patterns have their own memory, and drive one another. The spatial variant has
        them by default, unless ``transport=False``.
    axes : list of str
        Covariates with one value at each site, such as elevation, whose differences count as distance.
    stationary : bool, default True
        If False, the range varies over space too. That can fit better, and mixes worse.
    potential : {"transient", "persistent", "none"}
        "persistent" adds one potential for all time; "none" switches the potential off. The default is "transient",
        or "none" for counts.
    potential_kernel : {"gaussian", "rational_quadratic", "matern52"}
        The potential's covariance function.
    block_size : "auto", None or int
        Sites in a block of the many-site approximation; None is exact. "auto" is exact up to 100 sites.
    priors : dict, optional
        For any parameter, a distribution such as ``pm.Beta.dist(2, 2)``, or a number that fixes it.
        Inside ``with pm.Model():``, its parameters may be variables of that model, which is then the one built.
    **switches
        That of any part that you have added to the library.

    Returns
    -------
    pymc.Model
        With ``y``, the transformed values, and the momentum ``x``, over (time, site) at the sites with data.
        With a ``family``, ``y`` is the log rate or log odds, and ``counts`` is observed.
    """
    options = {name: value for name, value in locals().items() if name not in ("panel", "switches")} | switches
    outer = pm.Model.get_context(error_if_none=False)
    hierarchy = {} if outer is None else hierarchical_priors(outer, priors or {})
    options["priors"] = {**(priors or {}), **hierarchy}
    return model_of(Design(panel, Options(**options)), outer if hierarchy else None)


def completed_anomalies(design: Design, p: Values) -> Array:
    """Return the anomalies (time, site), with the missing cells from the draw ``p``."""
    values = design.values.copy()
    values[design.missing] = p.get(MISSING, ())
    return design.anomalies(values, p)


def dimensions(design: Design) -> tuple[dict[str, Any], dict[str, tuple[str, ...]]]:
    """Return the coordinates, and the dimensions of each variable that has any."""
    unknowns = design.unknowns
    coords = {"time": design.data.times, "site": design.data.sites, **unknowns.coords}
    dims: dict[str, tuple[str, ...]] = {name: (dim,) for name, dim in unknowns.dims.items()}
    for field in unknowns.fields:
        dims |= {field.name: field.dims_of(0), field.modes: field.dims_of(1)}
        coords = {dim: np.arange(size) for dim, size in zip(field.dims_of(1), field.shape, strict=True)} | coords
    dims |= {unknowns.shocks.name: ("time",)} if unknowns.shocks else {}
    return coords, dims | {"x": ("time", "site"), "y": ("time", "site")}


def model_of(design: Design, model: pm.Model | None = None, with_momentum: bool = True) -> pm.Model:
    """Build the PyMC model of a design, or add it to ``model``.

    Without the momentum it serves a fit and its predictions, in which a prior that was not saved plays no part.
    """
    unknowns, (coords, dims) = design.unknowns, dimensions(design)
    priors = {
        name: Flat() if isinstance(prior, UnsavedPrior) and not with_momentum else prior
        for name, prior in unknowns.priors.items()
    }
    with graph_lock, pm.Model(model=None) if model is None else model as model:
        earlier = set(model.named_vars)
        model.add_coords(coords)
        # PyMC orders steps by their first variable, and a fit's order is variance, collapsed, momentum.
        names = sorted(unknowns.priors, key=lambda name: name not in design.conjugate)
        variables = {name: priors[name].register(name, unknowns.shape(name), dims.get(name)) for name in names}
        for field in unknowns.fields:
            variables[field.modes] = field.register({**design.constants, **variables})
        if unknowns.shocks:
            variables[unknowns.shocks.name] = unknowns.shocks.register({**design.constants, **variables})
        p = {**design.constants, **variables}
        for name, value in unknowns.derived(p, pt).items():
            p[name] = pm.Deterministic(name, pt.as_tensor(value), dims=dims.get(name))
        p = with_added_mean(p, design.added_mean(p, design.positions, pt)) if design.mean_parts else p
        mean = pt.broadcast_to(design.from_anomalies(0.0, p, pt), design.values.shape)
        p = design.process.select(p)
        with ignoring(ImputationWarning):
            values = values_variable(
                design.process, p, mean, design.scale, design.observed.intervals if design.censored.any() else None
            )
            if design.counts:
                cells = add_variable(MISSING, flattened(values, design.values.shape))
                y = pm.Deterministic("y", cells.reshape(design.values.shape), dims=dims["y"])
            else:
                y = add_variable("y", values, observed=design.values, dims=dims["y"])
        if design.counts:
            counts, field = design.counts.at(design.counted), y[design.counted]
            if counts.family == "poisson":
                pm.Poisson("counts", counts.sizes * pt.exp(field), observed=counts.values)
            else:
                pm.Binomial("counts", counts.sizes.astype(int), logit_p=field, observed=counts.values)
        if design.has_momentum and with_momentum:
            add_variable("x", momentum_variable(design.process, p, mean, y, design.scale), dims=dims["x"])
    _built[model] = _Record(design, set(model.named_vars) - earlier)
    return model


def design_built(model: Any) -> Design | None:
    """Return the design of a model that was built here, whatever has been added to it since."""
    return _built[model].design if model is not None and model in _built else None


def _inspected(model: pm.Model) -> _Record:
    record, structure = _built[model], tuple(map(id, [*model.basic_RVs, *model.potentials]))
    if structure != record.structure:
        priors = record.design.unknowns.priors
        terms = [
            term
            for term in [*model.basic_RVs, *model.potentials]
            if term.name not in record.own or isinstance(priors.get(term.name), Hierarchical)
        ]
        record.additions = additions = Additions(model, terms, record.own) if terms else None
        record.collapsible = additions is None or (
            additions.continuous and not additions.inputs.keys() & {"x", MISSING}
        )
        record.structure = structure
        if not record.collapsible:
            log.warning(
                "What was added to the model is discrete, or depends on the momentum x or on a gap. The fast steps "
                "cannot take it, and NUTS mixes poorly on this model. Build on hamst.HamiltonianProcess instead."
            )
    return record


def design_of(model: Any) -> Design | None:
    """Return the design of a model that was built here, if this library's steps can sample it."""
    design = design_built(model)
    return design if design is not None and _inspected(model).collapsible else None


def additions_to(model: pm.Model) -> Additions | None:
    """Return what a user has added to a model that was built here."""
    return _inspected(model).additions


def name_in(model: pm.Model, variable: Any) -> str:
    """Return the name by which the steps know a free variable of a model that was built here."""
    return variable.name if variable.name in _built[model].own else added_name(variable.name)


def model_behind(variable: Any) -> pm.Model | None:
    """Return the model that a free variable belongs to, if this library's steps can sample it."""
    owners = (model for model in list(_built) if model.named_vars.get(variable.name) is variable)
    return next((model for model in owners if design_of(model) is not None), None)

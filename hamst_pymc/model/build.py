"""The PyMC model of a panel."""

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary, ref

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pymc.exceptions import ImputationWarning

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.design import Design
from hamst_pymc.model.equations import Values
from hamst_pymc.model.interpreter import graph_lock
from hamst_pymc.model.options import Options
from hamst_pymc.model.variables import add_variable, momentum_variable, values_variable
from hamst_pymc.numerics.compiled import Array
from hamst_pymc.runtime.quiet import ignoring

MISSING = "y_unobserved"  # PyMC's name for the missing cells of y


class _Record(NamedTuple):
    design: Design
    structure: tuple[int, ...]


_built: WeakKeyDictionary[Any, _Record] = WeakKeyDictionary()
_owners: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def build_model(panel: Panel, **options: Any) -> pm.Model:
    """Build the model of a panel as an ordinary PyMC model.

    A bare ``pm.sample()`` on it picks this library's step methods. If you add variables or potentials
    to it, PyMC falls back on NUTS; `HamiltonianProcess` is the faster way to a model of your own.

    Parameters
    ----------
    panel : Panel
    variant : {"spatial", "paper"}
        The default adds spatially correlated noise to the paper's equations.
    transform : {None, "sqrt", "log"}
    covariates : list of str
        Covariates of the panel that enter the mean: numbers or categories.
    censored_below : float, optional
        Values at or below it say only that the process was below it, as a dry day does with 0. Predictions
        below it are reported as it. Cells that were read as ``<0.5`` are censored without this option.
    trend : bool
        A linear trend, common to all sites.
    season : float or {"year", "week", "day"}, optional
        A period, in time steps or by name. Each site's cycle is shrunk toward the common one.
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
        Whether the fields over the sites (levels, seasons, masses and nuggets) learn their range and direction.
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
    axes : list of str
        Covariates with one value at each site, such as elevation, whose differences count as distance.
    stationary : bool, default True
        If False, the range varies over space too. That can fit better, and mixes worse.
    potential : {"transient", "persistent", "none"}
        "persistent" adds one potential for all time; "none" switches the potential off.
    block_size : "auto", None or int
        Sites in a block of the many-site approximation; None is exact. "auto" is exact up to 100 sites.
    priors : dict, optional
        For any parameter, a distribution such as ``pm.Beta.dist(2, 2)``, or a number that fixes it.

    Returns
    -------
    pymc.Model
        With ``y``, the transformed values, and the momentum ``x``, over (time, site) at the sites with data.
    """
    return model_of(Design(panel, Options(**options)))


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
        dims |= {field.name: field.dims[:1], field.modes: field.dims[1:]}
        coords = {dim: np.arange(size) for dim, size in zip(field.dims, field.basis.shape, strict=True)} | coords
    dims |= {unknowns.shocks.name: ("time",)} if unknowns.shocks else {}
    return coords, dims | {"x": ("time", "site"), "y": ("time", "site")}


def model_of(design: Design) -> pm.Model:
    """Build the PyMC model of a design."""
    unknowns, (coords, dims) = design.unknowns, dimensions(design)
    with graph_lock, pm.Model(coords=coords, model=None) as model:
        # PyMC orders steps by their first variable, and a fit's order is variance, collapsed, momentum.
        names = sorted(unknowns.priors, key=lambda name: name not in design.conjugate)
        variables = {name: unknowns.priors[name].register(name, unknowns.shape(name), dims.get(name)) for name in names}
        for field in unknowns.fields:
            variables[field.modes] = field.register({**design.constants, **variables})
        if unknowns.shocks:
            variables[unknowns.shocks.name] = unknowns.shocks.register({**design.constants, **variables})
        p = {**design.constants, **variables}
        for name, value in unknowns.derived(p, pt).items():
            p[name] = pm.Deterministic(name, pt.as_tensor(value), dims=dims.get(name))
        mean = pt.broadcast_to(design.centre + design.scale * design.mean.fitted.evaluate(p, pt), design.values.shape)
        p = design.process.select(p)
        with ignoring(ImputationWarning):
            values = values_variable(
                design.process, p, mean, design.scale, design.bounds if design.censored.any() else None
            )
            y = add_variable("y", values, observed=design.values, dims=dims["y"])
        if design.has_momentum:
            add_variable("x", momentum_variable(design.process, p, mean, y, design.scale), dims=dims["x"])
    _built[model] = _Record(design, _structure(model))
    _owners.update(dict.fromkeys(model.free_RVs, ref(model)))
    return model


def _structure(model: pm.Model) -> tuple[int, ...]:
    return tuple(map(id, [*model.basic_RVs, *model.potentials]))


def design_of(model: Any) -> Design | None:
    """Return the design of a model that was built here and has not been changed since."""
    record = None if model is None else _built.get(model)
    return record.design if record and record.structure == _structure(model) else None


def design_behind(variable: Any) -> Design | None:
    """Return the design of the unchanged model that a random variable belongs to, if any."""
    return design_of(_owners[variable]()) if variable in _owners else None

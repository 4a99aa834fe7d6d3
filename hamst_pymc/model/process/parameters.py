"""The process for given parameters: its density, and simulation."""

from collections.abc import Callable
from dataclasses import dataclass, fields

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from hamst_pymc.model.checks import check_range
from hamst_pymc.model.parts.noise import MOMENTUM_FLOOR, TERMS
from hamst_pymc.model.process.equations import Equations, Layout
from hamst_pymc.model.process.process import require_finite
from hamst_pymc.numerics.correlation import SMOOTHNESSES
from hamst_pymc.numerics.kernels.compiled import as_floats
from hamst_pymc.numerics.kernels.gradient import log_terms
from hamst_pymc.numerics.kernels.innovations import draw_process, log_joint
from hamst_pymc.numerics.kernels.system import KERNELS, System, for_kernels
from hamst_pymc.numerics.leapfrog import leapfrog_paths, random_slope
from hamst_pymc.runtime.types import Array, Seed, Tensors

_SPATIAL = ("field_y", "nugget_y", "field_x", "nugget_x")


@dataclass(frozen=True, eq=False, kw_only=True)
class Parameters:
    """The parameters of the process.

    These are the paper's equations, unless one of the four spatial variances is given. Then they are
    the spatial variant's, in which those variances take the ridge's place after the first time.

    Attributes
    ----------
    alpha, beta : float
        The damping of the momentum and of the position, between -1 and 1.
    sigma2, eta : float
        The potential's variance and inverse squared length.
    sigma2_y0, eta_y0, sigma2_x0, eta_x0 : float
        The same for the first position and momentum, over space.
    ridge : float
        Added to the diagonal of each covariance, relative to its variance.
    mass : float or array (site,)
    field_y, nugget_y, field_x, nugget_x : float, optional
        Variances of the correlated and of the independent noise in each equation.
    length_y, length_x, smoothness : float
        Of the correlated noises' Matérn correlation; lengths are in the coordinates' units.
    potential_kernel : {"gaussian", "rational_quadratic", "matern52"}
    """

    alpha: float = 0.9
    beta: float = 0.9
    sigma2: float = 1.0
    eta: float = 1.0
    sigma2_y0: float = 1.0
    eta_y0: float = 1.0
    sigma2_x0: float = 1.0
    eta_x0: float = 1.0
    ridge: float = 0.01
    mass: ArrayLike = 1.0
    field_y: float | None = None
    nugget_y: float | None = None
    field_x: float | None = None
    nugget_x: float | None = None
    length_y: float = 1.0
    length_x: float = 1.0
    smoothness: float = 0.5
    potential_kernel: str = "gaussian"

    def __post_init__(self) -> None:
        for name, value in _given(self).items():
            if name == "potential_kernel":
                if value not in KERNELS:
                    raise ValueError(f"potential_kernel={value!r} is unknown. Choose from {KERNELS}.")
            elif not (name == "nugget_y" and value == 0):
                check_range(name, value)


def _given(params: Parameters) -> Tensors:
    return {entry.name: value for entry in fields(params) if (value := getattr(params, entry.name)) is not None}


def lay_out(
    given: Tensors, coords: ArrayLike, n_times: int, times: ArrayLike | None
) -> tuple[Equations, Layout, Tensors]:
    """Return the equations, the layout and the complete parameters for the ``given`` fields of `Parameters`."""
    points = np.asarray(coords, dtype=float)
    if points.ndim != 2 or not len(points) or not np.isfinite(points).all():
        raise ValueError(f"coords must be a finite array (site, 2), not one of shape {points.shape}.")
    intervals = np.ones(max(n_times - 1, 0)) if times is None else np.diff(np.asarray(times, dtype=float))
    if n_times < 2 or intervals.shape != (n_times - 1,) or not np.all((intervals > 0) & (intervals < np.inf)):
        raise ValueError(f"There must be 2 or more times, increasing, and one for each of the {n_times} rows.")
    p = _given(Parameters()) | dict.fromkeys(_SPATIAL, 0.0) | given
    if p["smoothness"] not in SMOOTHNESSES:
        raise ValueError(f"smoothness={p['smoothness']!r} is unknown. Choose from {SMOOTHNESSES}.")
    if not hasattr(p["mass"], "owner") and np.shape(p["mass"]) not in ((), (len(points),)):
        raise ValueError(
            f"mass has shape {np.shape(p['mass'])}. Give one number, or one for each of {len(points)} sites."
        )
    for name in ("alpha", "beta"):
        if not hasattr(p[name], "owner"):
            check_range(name, p[name], bool(np.all(intervals == 1)))
    p["mass"] = (p["mass"] if hasattr(p["mass"], "owner") else np.asarray(p["mass"])) * np.ones(len(points))
    terms = TERMS["spatial" if given.keys() & set(_SPATIAL) else "paper"]
    floor = MOMENTUM_FLOOR if terms is TERMS["spatial"] and "nugget_x" not in given else ()
    kernel = str(p["potential_kernel"])
    equations = Equations(terms + floor, p["smoothness"], kernel=kernel, leapfrog=terms is TERMS["paper"])
    return equations, Layout(points, intervals), {name: value for name, value in p.items() if name in equations.names}


def system_for(params: Parameters, coords: ArrayLike, n_times: int, times: ArrayLike | None) -> System:
    """Return the system of ``params``, ready for the kernels."""
    equations, layout, p = lay_out(_given(params), coords, n_times, times)
    return for_kernels(equations.system(p, layout))


def log_density(
    y: ArrayLike, coords: ArrayLike, params: Parameters, x: ArrayLike | None = None, *, times: ArrayLike | None = None
) -> float:
    """Evaluate the exact log density of the process.

    Parameters
    ----------
    y : array (time, site)
        Complete values, with mean zero.
    coords : array (site, 2)
        Planar positions, used as they are.
    params : Parameters
    x : array (time, site), optional
        The momentum. Without it, it is integrated out.
    times : array (time,), optional
        Irregular times, in units of the usual step.

    Returns
    -------
    float
        log p(y, x), or log p(y).
    """
    values = as_floats(y)
    momentum = as_floats(y if x is None else x)
    if values.ndim != 2 or values.shape[1] != len(np.asarray(coords)) or momentum.shape != values.shape:
        raise ValueError(
            f"y has shape {values.shape}. Give y and x a row for each time and a column for each row of coords."
        )
    if not np.isfinite([values, momentum]).all():
        raise ValueError("y and x must be finite. For data with gaps, use hamst.fit or HamiltonianProcess.")
    system = system_for(params, coords, len(values), times)
    counted = np.ones(values.shape, dtype=bool)
    density = float(log_terms(system, values, counted).sum()) if x is None else log_joint(system, values, momentum)
    require_finite(np.array(density))
    return density


def simulate(
    coords: ArrayLike,
    n_times: int,
    params: Parameters,
    random_seed: Seed = None,
    *,
    potential: str | Callable[[Array], Array] = "transient",
    times: ArrayLike | None = None,
) -> xr.Dataset:
    """Draw from the process.

    Parameters
    ----------
    coords : array (site, 2)
        Planar positions, used as they are.
    n_times : int
    params : Parameters
    random_seed : int or numpy.random.Generator, optional
    potential : {"transient", "persistent"} or callable
        "transient" draws V' afresh in each equation, as the paper's likelihood does. "persistent" draws
        one V for all time, with variance ``sigma2``, and follows the modified leapfrog step in it. A
        function V(values) takes that V's place. The other noises remain in every case.
    times : array (time,), optional
        Irregular times, in units of the usual step.

    Returns
    -------
    xarray.Dataset
        ``y`` and ``x`` (time, site); unless the potential is transient, also the ``force`` -V'(y).
    """
    rng = np.random.default_rng(random_seed)
    system = system_for(params, coords, n_times, times)
    if isinstance(potential, str) and potential not in ("transient", "persistent"):
        raise ValueError(f"potential={potential!r} is unknown. Use 'transient', 'persistent' or a function V(values).")
    if potential == "transient":
        drawn = dict(zip("yx", draw_process(system, rng), strict=True))
    else:
        slope = (
            _slope_of(potential)
            if callable(potential)
            else random_slope(params.sigma2, params.eta, rng, params.potential_kernel)
        )
        drawn = dict(zip("yx", leapfrog_paths(system, slope, rng), strict=True))
        if not np.isfinite(drawn["y"]).all():
            raise ValueError(
                "The path overflowed: the potential is too steep for this step. Soften it, or raise the mass."
            )
        drawn["force"] = -slope(drawn["y"])
    require_finite(*drawn.values())
    labels = {"time": np.arange(n_times) if times is None else np.asarray(times), "site": np.arange(len(system.mass))}
    positions = {
        name: ("site", axis) for name, axis in zip(("easting", "northing"), np.asarray(coords).T, strict=False)
    }
    return xr.Dataset({name: (("time", "site"), values) for name, values in drawn.items()}, labels | positions)


def _slope_of(potential: Callable[[Array], Array]) -> Callable[[Array], Array]:
    def slope(values: Array) -> Array:
        step = 1e-5 * (1 + np.abs(values))
        return (potential(values + step) - potential(values - step)) / (2 * step)

    return slope

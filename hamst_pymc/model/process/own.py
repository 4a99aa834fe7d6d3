"""The process of a modeller's own model: equations and parts chosen by the parameters that were given."""

from dataclasses import dataclass, fields, replace

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from hamst_pymc.data.readers.sites import check_degrees
from hamst_pymc.model import choices
from hamst_pymc.model.checks import check_range
from hamst_pymc.model.options import Options, every_part
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.parts.geometry import Geometry
from hamst_pymc.model.parts.local_range import LocalRange
from hamst_pymc.model.parts.site_noise import SiteNoise
from hamst_pymc.model.parts.tails import Tails
from hamst_pymc.model.parts.transport import FEATURES, Transport
from hamst_pymc.model.process.equations import Layout, Values
from hamst_pymc.model.process.parameters import Parameters, lay_out
from hamst_pymc.model.process.process import Process
from hamst_pymc.model.setting import Setting
from hamst_pymc.numerics.blocks import Block
from hamst_pymc.runtime.types import Array, ArrayModule, Keywords, Tensor, Tensors

BY_SITE = ("mass", "site_nugget", "site_length")
BY_TIME = ("log_heat", "level_offset")
_OF_THE_FIELDS = ("power", "anisotropy", "axis_weight", "site_nugget", "site_length")
_OF_THE_STEP = ("transport", "volatility", *BY_TIME, "dof", "shock", "echo_memory", "echo_gain")
_BASIC = tuple(entry.name for entry in fields(Parameters))
KEYWORDS = (*_BASIC, *_OF_THE_FIELDS, *_OF_THE_STEP, "transport_limit")
_NEEDS = {"shock": "dof", "dof": "shock", "echo_memory": "echo_gain", "echo_gain": "dof", "level_offset": "volatility"}


class GivenVolatility(Part[Setting]):
    """Volatility whose pattern over time is the modeller's own."""

    @property
    def needs(self) -> tuple[str, ...]:
        """The coefficients of the regional level, and the values for each time."""
        return "volatility", *BY_TIME

    def inputs(self, p: Values, positions: Array, xp: ArrayModule) -> Tensors:
        """Return the volatility's terms; those for each time pass through as they are."""
        return {"volatility_by_level": p["volatility"] * 1.0} if "volatility" in p else {}


@dataclass(frozen=True, eq=False)
class OwnProcess:
    """A process, and the ``given_shapes`` that its mean and parameters had before they were broadcast."""

    setting: Setting
    process: Process
    given_shapes: dict[str, tuple[int | None, ...]]
    first_time: float

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of times and of sites."""
        return len(self.setting.positions), len(self.setting.coords)


def in_shape(name: str, value: Tensor, shape: tuple[int, ...]) -> Tensor:
    """Broadcast a number, an array or a random variable to ``shape``, or raise if its own is known not to fit."""
    tensor = pt.as_tensor(value if isinstance(value, pt.TensorVariable) else np.asarray(value, dtype=float))
    sizes = zip(tensor.type.shape[::-1], shape[::-1], strict=False)
    if tensor.ndim > len(shape) or any(size not in (None, 1, wanted) for size, wanted in sizes):
        raise ValueError(f"{name} has shape {tensor.type.shape}. Give it one that broadcasts to {shape}.")
    return pt.broadcast_to(tensor.astype("float64"), shape) if shape else tensor.astype("float64")


def as_axes(axes: ArrayLike | None, n_sites: int) -> Array:
    """Return the covariates (site, axis) that count as distance."""
    columns = np.zeros((n_sites, 0)) if axes is None else np.asarray(axes, dtype=float)
    if columns.ndim not in (1, 2) or len(columns) != n_sites or not np.isfinite(columns).all():
        raise ValueError(f"axes has shape {columns.shape}. Give it finite values, a row for each of {n_sites} sites.")
    return columns[:, None] if columns.ndim == 1 else columns


def _check(given: Tensors, has_axes: bool) -> None:
    numbers = {name: value for name, value in given.items() if not isinstance(value, pt.TensorVariable)}
    Parameters(**{name: value for name, value in numbers.items() if name in _BASIC})
    for name in numbers.keys() - {*_BASIC}:
        check_range(name, numbers[name])
    for name, needed in [*_NEEDS.items(), ("echo_gain", "echo_memory")]:
        if name in given and needed not in given:
            raise ValueError(f"{name}= acts only together with {needed}=. Give both, or neither.")
    if has_axes != ("axis_weight" in given):
        raise ValueError("axes= and axis_weight= go together. Give both, or neither.")
    if (shaping := given.keys() & {*_OF_THE_FIELDS}) and not given.keys() & {"field_y", "field_x", "nugget_y"}:
        raise ValueError(f"{shaping.pop()}= shapes the spatial noises. Give their variances too, such as field_y=.")


def _parts(setting: Setting, given: Tensors) -> list[Part]:
    kinds: dict[type[Part], tuple[str, ...]] = {
        LocalRange: ("site_length",),
        SiteNoise: ("site_nugget",),
        Geometry: ("anisotropy", "axis_weight"),
        Transport: ("transport",),
        GivenVolatility: ("volatility", "log_heat"),
        Tails: ("dof",),
    }
    return [kind(setting) for kind, names in kinds.items() if given.keys() & {*names}]


def own_process(
    coords: ArrayLike, geographic: bool, axes: ArrayLike | None, n_times: int, times: ArrayLike | None, given: Tensors
) -> tuple[OwnProcess, pt.TensorVariable, Tensors]:
    """Lay out the process for the ``given`` ``mu`` and `KEYWORDS`; return it, its mean and its parameters."""
    parameters = {name: value for name, value in given.items() if name != "mu"}
    _check(parameters, axes is not None)
    equations, layout, p = lay_out({name: given[name] for name in _BASIC if name in given}, coords, n_times, times)
    n_sites = len(layout.points)
    positions = np.append(0.0, layout.intervals.cumsum())
    if layout.points.shape[1] != 2 and (geographic or given.keys() & {"anisotropy", "transport"}):
        raise ValueError(f"coords has {layout.points.shape[1]} columns. Directions need two; pass others as axes=.")
    if geographic:
        check_degrees(layout.points)
    columns = as_axes(axes, n_sites)
    switches: Keywords = every_part(False) | {"anisotropy": "anisotropy" in given}
    options = Options(axes=tuple(map(str, range(columns.shape[1]))), tied_nugget=False, **switches)
    options = choices.for_size(options, choices.Size(n_times, n_sites))
    setting = Setting(options, layout.points, geographic, columns, positions)
    setting.reach = float(given.get("transport_limit", np.inf))
    if geographic:  # a range of one km would be a poor default
        powers = {"length_y": 1, "length_x": 1, "eta_y0": -2, "eta_x0": -2}
        p |= {name: setting.space.unit**power for name, power in powers.items() if name in p.keys() - given.keys()}

    shapes = {"anisotropy": (2,), "volatility": (2,), "transport": (len(FEATURES),), "axis_weight": columns.shape[1:]}
    shapes |= dict.fromkeys(BY_SITE, (n_sites,)) | dict.fromkeys([*BY_TIME, "shock"], (n_times,))
    for name in (*_OF_THE_FIELDS, *_OF_THE_STEP):
        if name in given:
            p[name] = in_shape(name, given[name], shapes.get(name, ()))
    parts = _parts(setting, given)
    terms = equations.terms
    sites = np.arange(n_sites)
    for part in parts:
        terms = part.terms(terms)
    layout = Layout(setting.located, layout.intervals, setting.n_plain)
    process = Process(replace(equations, terms=terms), layout, [Block(sites, sites[:0])], positions, parts)
    given_shapes = {
        name: value.type.shape if isinstance(value, pt.TensorVariable) else np.shape(value)
        for name, value in given.items()
    }
    own = OwnProcess(setting, process, given_shapes, 0 if times is None else np.asarray(times)[0])
    return own, in_shape("mu", given["mu"], own.shape), p

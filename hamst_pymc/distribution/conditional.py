"""The conditional distribution of the process in a modeller's own model."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from hamst_pymc.data.readers.sites import check_degrees
from hamst_pymc.model.graph.specification import ProcessVariable, with_data
from hamst_pymc.model.parts.base import Places
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.process.own import BY_SITE, BY_TIME, OwnProcess, as_axes, in_shape
from hamst_pymc.numerics.blocks import Series
from hamst_pymc.prediction.conditional import Conditional
from hamst_pymc.prediction.extension import Extension, Where
from hamst_pymc.runtime.types import Array, Keywords, Tensor

_ROUNDING = 1e-9  # of a usual step


def _times(own: OwnProcess, steps: int | None, times: ArrayLike | None) -> Array:
    """Return the positions of the times that are asked for."""
    known = own.setting.positions
    origin = own.first_time
    if steps is not None and (times is not None or not isinstance(steps, int | np.integer) or steps < 1):
        raise ValueError("Give either steps=, a number of later steps, or times=, a list of known or later times.")
    if times is None:
        wanted = known if steps is None else known[-1] + np.arange(1, steps + 1)
    else:
        wanted = np.atleast_1d(np.asarray(times, dtype=float)) - origin
    nearest = known[np.searchsorted(known, wanted - _ROUNDING).clip(max=len(known) - 1)]
    is_known = np.abs(nearest - wanted) <= _ROUNDING
    is_later = (wanted > known[-1]) & ((not own.process.layout.regular) | (np.abs(wanted - wanted.round()) < _ROUNDING))
    if not len(wanted) or np.any(np.diff(wanted) <= 0) or not np.all(is_known | is_later):
        raise ValueError(
            f"times must increase, and each must be one of the process's own, from {origin:g} to "
            f"{origin + known[-1]:g}, or a later step."
        )
    return np.where(is_known, nearest, wanted)


def _places(own: OwnProcess, places: Any, axes: ArrayLike | None) -> Places:
    setting = own.setting
    coords = setting.coords[:0] if places is None else np.asarray(places, dtype=float)
    if coords.ndim != 2 or coords.shape[1] != setting.coords.shape[1] or not np.isfinite(coords).all():
        raise ValueError(f"places has shape {coords.shape}. Give it a row for each place, and the columns of coords.")
    series = Series.of_one_variable(len(setting.coords) + np.arange(len(coords)))
    if places is None:
        return Places(coords, setting.axes[:0], series)
    if setting.geographic:
        check_degrees(coords)
    columns = as_axes(axes, len(coords))
    if columns.shape[1] != setting.axes.shape[1]:
        raise ValueError(f"The process has {setting.axes.shape[1]} axes. Give the new places as many, in axes=.")
    return Places(coords, columns, series)


def _carried_over(own: OwnProcess, name: str, value: pt.TensorVariable, extended: list[bool]) -> pt.TensorVariable:
    """Cut the process's input ``value`` to one entry along each ``extended`` axis, or raise if it varies there."""
    shape = own.given_shapes.get(name, ())
    if any(size != 1 and along for size, along in zip(shape[::-1], extended[::-1], strict=False)):
        raise ValueError(f"The process's {name} varies, so it does not carry over. Give {name}= for the new cells.")
    return value[tuple(slice(1) if along else slice(None) for along in extended[: value.ndim])]


def of_own_process(
    model: pm.Model, variable: ProcessVariable, steps: int | None, times: ArrayLike | None, places: Any, given: Keywords
) -> Conditional:
    """Return the conditional of a `HamiltonianProcess` ``variable``, with the inputs ``given`` for the new cells."""
    own = variable.specification.origin
    p = variable.inputs
    assert isinstance(own, OwnProcess)
    mean = p.pop("mean")
    n_times, n_sites = own.shape
    wanted = _times(own, steps, times)
    new = _places(own, places, given.get("axes"))
    columns = np.arange(n_sites) if places is None else np.full(len(new.coords), -1)
    where = Where.of(own.setting.positions, wanted, columns, new)
    rows = where.rows
    passed = where.positions[n_times:]
    later = passed if own.process.layout.regular else wanted[rows >= n_times]  # where the modeller gives values
    n_later = len(later)
    by_site = [name for name in BY_SITE if name in p and places is not None]
    by_time = [name for name in BY_TIME if name in p and n_later]
    needed = {"mu", *by_site, *by_time}
    if places is not None:
        needed.add("axes")
    if unused := given.keys() - needed:
        raise TypeError(f"These cells need no {unused.pop()}=. They take {', '.join(['mu', *by_site, *by_time])}.")

    def value_of(name: str, extended: list[bool], shape: tuple[int, ...]) -> Tensor:
        if name in given:
            return in_shape(name, given[name], shape)
        return in_shape(name, _carried_over(own, name, mean if name == "mu" else p[name], extended), shape)

    inputs = p | {f"later {name}": value_of(name, [True], (n_later,)) for name in by_time}
    inputs |= {f"new {name}": value_of(name, [True], columns.shape) for name in by_site}
    inputs["anomalies"] = model[variable.name] - mean
    if "mu" in given or n_later:
        inputs["mean"] = value_of("mu", [True, places is not None], (len(rows), len(columns)))
    else:
        inputs["mean"] = value_of("mu", [False, places is not None], (n_times, len(columns)))[rows]
    inputs = dict(zip(inputs, with_data(model, list(inputs.values())), strict=True))
    extension = Extension(own.setting, own.process, where)

    def draw(p: Values, rng: np.random.Generator) -> Array:
        site_values = {name: np.append(p[name], p[f"new {name}"]) for name in by_site}
        extended = {name: np.append(p[name], np.interp(passed, later, p[f"later {name}"])) for name in by_time}
        result = extension.draw({**p, **extended}, p["anomalies"], site_values, rng)
        result[0] += p["mean"]
        return result

    return Conditional(inputs, draw, own.first_time + wanted, np.arange(len(columns)))

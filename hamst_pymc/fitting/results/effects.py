"""A fit's parameters in the user's own units."""

from collections.abc import Iterator
from itertools import chain
from math import prod
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.fitting.results.stationary import half_lives
from hamst_pymc.fitting.results.summary import added_names
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import each_draw, of_member, stacked, thinned
from hamst_pymc.model.mean.predictors import Predictor
from hamst_pymc.model.names import model_name
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.runtime.types import Array

Effect = tuple[str, Array, str]  # a name, its draws (draw,) and its unit

_LINEARISED_DRAWS = 200
_POINTS_OF_A_CYCLE = 1461
_RANGES = {"length": "range", "length_y": "range", "length_x": "range of the momentum"}


def unit_of_values(design: Design) -> str:
    """Name the unit of the transformed values."""
    return design.family.unit(design.panel.units or design.panel.name)


def per_unit_of(design: Design, predictor: Predictor) -> str:
    """Say what a predictor's effect is measured against."""
    if predictor.levels:
        return f"against {next(iter(predictor.levels.values()))}"
    return f"per {design.mean.years[1]}" if predictor.factor.is_trend else f"per unit of {predictor.label}"


def _around_their_mean(angles: Array, period: float) -> Array:
    """Write draws on a circle so that they do not straddle its seam. Their interval may then pass it."""
    middle = np.angle(np.exp(2j * np.pi * angles / period).mean()) / (2 * np.pi) % 1 * period
    return middle + (angles - middle + period / 2) % period - period / 2


def _peak(design: Design, season: float | str, period: float, positions: Array) -> tuple[Array, str]:
    """Turn ``positions`` on the calendar into times within their cycle, and name the unit."""
    calendar = design.panel.calendar
    unit, length = calendar.time_unit()
    origin = calendar.origin
    if calendar.unit == "number":
        return _around_their_mean(origin + positions * length, period * length), f"time, modulo {period * length:g}"
    clock = (origin - origin.normalize()) / pd.Timedelta(days=1)
    if season == "year":
        # A value for a month or more stands for the middle of its step.
        day = origin.day_of_year + clock
        day += (calendar.step * 365.2425 / 24 - origin.day + 1) if calendar.unit == "month" else 0.0
        return _around_their_mean(day + positions / period * 365.2425, 365.2425), "day of the year"
    if season == "week":
        return _around_their_mean(origin.weekday() + clock + positions / period * 7, 7), "days after Monday 00:00"
    if season == "day":
        return _around_their_mean(24 * (clock + positions / period), 24), "hour of the day"
    return _around_their_mean(positions * length, period * length), f"{unit}s after {str(origin)[:19]}"


def _of_the_mean(design: Design, p: Values) -> Iterator[Effect]:
    mean = design.mean
    unit = unit_of_values(design)
    yield "level", design.centre + design.scale * p["intercept"], unit
    if "trend" in p:
        yield "trend", design.scale * p["trend"] * mean.years[0] / mean.span, f"{unit} per {mean.years[1]}"
    curved = [own.predictor for own in mean.splines.values()]
    for k, (label, predictors) in enumerate(mean.coefficients()):
        per = " and ".join(per_unit_of(design, own) for own in predictors)
        if len(predictors) == 1 and predictors[0] in curved:
            per += ", on average over its curve"
        size = prod(1.0 if own.levels else own.sd for own in predictors)
        yield label, design.scale * p["coefficient"][:, k] / size, f"{unit} {per}"
    for name, group in mean.groups.items():
        yield f"{group.label} sd", design.scale * p[f"{name}_sd"], unit
        for k, level in enumerate(group.levels.values()):
            yield f"{group.label}: {level}", design.scale * p[name][:, k], f"{unit}, against an average {group.label}"
    for season, period in mean.periods.items():
        positions = np.linspace(0, period, _POINTS_OF_A_CYCLE, endpoint=False)
        own = np.array([harmonic.period == period for harmonic in mean.cycles.values()])
        cycles = design.scale * (p["season"] * own) @ mean.harmonics_at(positions).T
        title = "season" if len(mean.periods) == 1 else f"season {season}"
        yield f"{title} amplitude", np.ptp(cycles, axis=1) / 2, unit
        yield f"{title} peak", *_peak(design, season, period, positions[cycles.argmax(axis=1)])


def _of_space(design: Design, p: Values) -> Iterator[Effect]:
    unit = "km" if design.geographic else "coordinate units"
    typical = design.space.unit
    for prefix, ranges in (("", _RANGES), ("site_", {"site_range": "range of the site levels"})):
        titles = {name: title for name, title in ranges.items() if name in p}
        for name, title in titles.items():
            yield title, typical * p[name], unit
        if titles and f"{prefix}anisotropy" in p:
            east, northeast = p[f"{prefix}anisotropy"].T
            name, title = next(iter(titles.items()))
            stretch = np.exp(np.hypot(east, northeast) / 2)
            yield f"{title}, longest", typical * p[name] * stretch, unit
            yield f"{title}, shortest", typical * p[name] / stretch, unit
            azimuth = 90 - np.degrees(np.arctan2(northeast, east)) / 2
            yield f"{title}, direction", _around_their_mean(azimuth, 180), "degrees clockwise from north"
    for k, name in enumerate(design.options.axes if "axis_weight" in p else ()):
        weights = typical * p["axis_weight"][:, k] / design.axes[:, k].std()
        yield f"distance along {name}", weights, f"{unit} per unit of {name}"


def _of_memory(design: Design, p: Values, lives: Array) -> Iterator[Effect]:
    unit, length = design.panel.calendar.time_unit()
    yield "half-life", length * lives, f"{unit}s"
    kept = {"latent field": p["rho"]} if "rho" in p else {"position": p["beta"], "momentum": p["alpha"] ** 2}
    for name, share in kept.items():
        with np.errstate(divide="ignore"):
            steps = np.log(2) / np.abs(np.log(np.abs(share)))
        yield f"half-life of the {name}", length * steps, f"{unit}s"


def _of_the_drift(design: Design, p: Values) -> Iterator[Effect]:
    unit, length = design.panel.calendar.time_unit()
    if "drift_sd" in p:
        yield "drift sd", design.scale * p["drift_sd"], unit_of_values(design)
        yield "drift half-life", length * p["drift_half_life"], f"{unit}s"
    if "site_drift_half_life" in p:
        yield "site drift sd", design.scale * p["site_drift_sd"], unit_of_values(design)
        yield "site drift half-life", length * p["site_drift_half_life"], f"{unit}s"


def _of_the_modeller(posterior: xr.Dataset) -> Iterator[Effect]:
    for name in added_names(posterior):
        if posterior[name].ndim == 2:
            yield model_name(name), posterior[name].to_numpy().ravel(), "as in your model"


def summarised(draws: Array, level: float) -> dict[str, float]:
    """Return the mean, the sd and the central interval of this ``level``, of some ``draws`` (draw,)."""
    if not 0 < level < 1:
        raise ValueError(f"level={level} must lie between 0 and 1, such as 0.95.")
    with np.errstate(invalid="ignore"):  # a memory that is fixed at one has no end
        lower, upper = np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2])
        return {"mean": draws.mean(), "sd": draws.std(), "lower": lower, "upper": upper}


def over_variables_table(design: BaseDesign, tables: list[pd.DataFrame]) -> pd.DataFrame:
    """Join each variable's table under a first level of the index. That of a bare panel is left as it is."""
    variables = [member.variable for member in design.members]
    return tables[0] if variables == [None] else pd.concat(tables, keys=variables, names=["variable"])


def effects_table(design: BaseDesign, posterior: xr.Dataset, level: float) -> pd.DataFrame:
    """Return each effect's mean, sd, central interval of this ``level``, and unit."""
    with one_blas_thread():
        lives = [half_lives(design, own) for own in each_draw(design, thinned(posterior, _LINEARISED_DRAWS))]
    tables = []
    of_the_mean: list[Any] = []
    for member, own_lives in zip(design.members, np.transpose(lives), strict=True):
        table, names = _own_effects(member.design, of_member(design, member, posterior), own_lives, level)
        tables.append(table)
        of_the_mean += names if member.variable is None else [(member.variable, name) for name in names]
    table = over_variables_table(design, tables)
    table.attrs["of_the_mean"] = of_the_mean
    table.attrs["note"] = " ".join(own.says(note) for own in design.members if (note := own.design.family.note()))
    return table


def _own_effects(design: Design, posterior: xr.Dataset, lives: Array, level: float) -> tuple[pd.DataFrame, list[Any]]:
    """Return one variable's table, and the names of its mean's effects."""
    p = stacked(design, posterior, [*design.unknowns.priors, *design.unknowns.fixed, *design.mean.groups])
    of_the_mean = list(_of_the_mean(design, p))
    of_the_process = chain(_of_space(design, p), _of_memory(design, p, lives), _of_the_drift(design, p))
    of_the_family = [(name, p[name], "1") for name in design.family.parameters]
    effects = chain(of_the_mean, _of_the_modeller(posterior), of_the_family, of_the_process)
    rows = [{"effect": name, **summarised(draws, level), "unit": unit} for name, draws, unit in effects]
    return pd.DataFrame(rows).set_index("effect"), [effect[0] for effect in of_the_mean]

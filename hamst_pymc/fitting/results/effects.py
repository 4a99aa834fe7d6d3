"""A fit's parameters in the user's own units."""

from collections.abc import Iterator
from itertools import chain, islice
from math import prod

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import stacked
from hamst_pymc.model.mean.predictors import Predictor
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.kernels.compiled import Array

Effect = tuple[str, Array, str]  # a name, its draws (draw,) and its unit

_POINTS_OF_A_CYCLE = 1461
_RANGES = {"length": "range", "length_y": "range", "length_x": "range of the momentum"}
_SCALES = {
    "log": "The mean's effects are on the log scale: an effect e multiplies the value by exp(e).",
    "poisson": "The mean's effects are log rate ratios: an effect e multiplies the expected count by exp(e).",
    "binomial": "The mean's effects are log odds ratios: an effect e multiplies the odds by exp(e).",
    "sqrt": "The mean's effects are on the scale of the square root: near a value v, an effect e adds about 2 e √v.",
}


def unit_of_values(design: Design) -> str:
    """Name the unit of the transformed values."""
    if design.counts:
        return "log rate" if design.counts.family == "poisson" else "log odds"
    unit, transform = design.panel.units or design.panel.name, design.options.transform
    return unit if transform is None else f"{transform}({unit})"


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
    (unit, length), origin = calendar.time_unit(), calendar.origin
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
    mean, unit = design.mean, unit_of_values(design)
    yield "level", design.centre + design.scale * p["intercept"], unit
    if "trend" in p:
        yield "trend", design.scale * p["trend"] * mean.years[0] / mean.span, f"{unit} per {mean.years[1]}"
    labels, curved = iter(enumerate(mean.labels()["coefficient"])), [own.predictor for own in mean.splines.values()]
    for predictors in mean.products:
        per = " and ".join(per_unit_of(design, own) for own in predictors)
        per += ", on average over its curve" * (len(predictors) == 1 and predictors[0] in curved)
        size = prod(1.0 if own.levels else own.sd for own in predictors)
        for k, label in islice(labels, prod(len(own.labels) for own in predictors)):
            yield label, design.scale * p["coefficient"][:, k] / size, f"{unit} {per}"
    for season, period in mean.periods.items():
        positions = np.linspace(0, period, _POINTS_OF_A_CYCLE, endpoint=False)
        own = np.array([wave.period == period for wave in mean.cycles.values()])
        cycles = design.scale * (p["season"] * own) @ mean.waves_at(positions).T
        title = "season" if len(mean.periods) == 1 else f"season {season}"
        yield f"{title} amplitude", np.ptp(cycles, axis=1) / 2, unit
        yield f"{title} peak", *_peak(design, season, period, positions[cycles.argmax(axis=1)])


def _of_space(design: Design, p: Values) -> Iterator[Effect]:
    unit, typical = "km" if design.geographic else "coordinate units", design.space.unit
    for prefix, ranges in (("", _RANGES), ("site_", {"site_range": "range of the site levels"})):
        titles = {name: title for name, title in ranges.items() if name in p}
        for name, title in titles.items():
            yield title, typical * p[name], unit
        if titles and f"{prefix}anisotropy" in p:
            (east, northeast), (name, title) = p[f"{prefix}anisotropy"].T, next(iter(titles.items()))
            stretch = np.exp(np.hypot(east, northeast) / 2)
            yield f"{title}, longest", typical * p[name] * stretch, unit
            yield f"{title}, shortest", typical * p[name] / stretch, unit
            azimuth = 90 - np.degrees(np.arctan2(northeast, east)) / 2
            yield f"{title}, direction", _around_their_mean(azimuth, 180), "degrees clockwise from north"
    for k, name in enumerate(design.options.axes if "axis_weight" in p else ()):
        weights = typical * p["axis_weight"][:, k] / design.axes[:, k].std()
        yield f"distance along {name}", weights, f"{unit} per unit of {name}"


def _of_memory(design: Design, p: Values) -> Iterator[Effect]:
    unit, length = design.panel.calendar.time_unit()

    def half_life(kept: Array) -> Array:
        with np.errstate(divide="ignore"):
            return length * np.log(2) / np.abs(np.log(np.abs(kept)))

    if "rho" in p:
        yield "half-life", half_life(p["rho"]), f"{unit}s"
        return
    position, momentum = half_life(p["beta"]), half_life(p["alpha"] ** 2)
    yield "half-life", np.maximum(position, momentum), f"{unit}s"
    yield "half-life of the position", position, f"{unit}s"
    yield "half-life of the momentum", momentum, f"{unit}s"


def _of_the_drift(design: Design, p: Values) -> Iterator[Effect]:
    unit, length = design.panel.calendar.time_unit()
    if "drift_sd" in p:
        yield "drift sd", design.scale * p["drift_sd"], unit_of_values(design)
        yield "drift half-life", length * p["drift_half_life"], f"{unit}s"
    if "site_drift_half_life" in p:
        yield "site drift sd", design.scale * p["site_drift_sd"], unit_of_values(design)
        yield "site drift half-life", length * p["site_drift_half_life"], f"{unit}s"


def effects_table(design: Design, posterior: xr.Dataset, level: float) -> pd.DataFrame:
    """Return each effect's mean, sd, central interval of this ``level``, and unit."""
    if not 0 < level < 1:
        raise ValueError(f"level={level} must lie between 0 and 1, such as 0.95.")
    p = stacked(design, posterior, [*design.unknowns.priors, *design.unknowns.fixed])
    rows, of_the_mean = [], list(_of_the_mean(design, p))
    for name, draws, unit in chain(of_the_mean, *(of(design, p) for of in (_of_space, _of_memory, _of_the_drift))):
        with np.errstate(invalid="ignore"):  # a memory that is fixed at one has no end
            rows.append(
                (name, draws.mean(), draws.std(), *np.quantile(draws, [0.5 - level / 2, 0.5 + level / 2]), unit)
            )
    table = pd.DataFrame(rows, columns=["effect", "mean", "sd", "lower", "upper", "unit"]).set_index("effect")
    table.attrs["of_the_mean"] = [effect[0] for effect in of_the_mean]
    table.attrs["note"] = _SCALES.get(design.options.transform or design.options.family, "")
    return table

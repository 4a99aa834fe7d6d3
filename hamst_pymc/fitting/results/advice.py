"""The options that the data call for, and that a fit was not given."""

from collections.abc import Callable

import numpy as np

from hamst_pymc.fitting.results.overdispersion import on_overdispersion
from hamst_pymc.model.frame import Frame
from hamst_pymc.runtime.types import Array

_CYCLES = {"day": "daily", "week": "weekly", "year": "yearly"}
_MOST_SITES = 60  # whose series are searched for cycles
_FEWEST_STEPS, _FEWEST_TURNS = 3.0, 0.7  # in a cycle; of it in the record
_LEAST_SHARE = 0.05  # of a site's variance that its cycle explains
_LEAST_F = 6.0  # a site without a cycle passes this about once in 400 times, and half of the sites must
_MANY_ZEROS = 0.1
_SMALL_COUNT = 10  # a quarter of the values are no larger
_LEAST_SKEW = 0.5
_FARTHEST = 4.0  # sds at which a value counts, so that one outlier is no skew


def _cycle_at(series: Array, angles: Array) -> tuple[float, float]:
    """Return the share of a series' variance in one harmonic, and its F statistic against an AR(1)'s spectrum there."""
    seen = np.isfinite(series)
    if seen.sum() < 12:
        return 0.0, 0.0
    columns = np.column_stack([np.ones(len(angles)), angles - angles.mean(), np.cos(angles), np.sin(angles)])
    straight, left = (series - own @ np.linalg.lstsq(own[seen], series[seen])[0] for own in (columns[:, :2], columns))
    whole = np.nanmean(straight**2)
    rest = max(np.nanmean(left**2), 1e-300)
    pairs = left[1:] * left[:-1]
    rho = np.clip(np.nansum(pairs) / max(np.isfinite(pairs).sum(), 1) / rest, 0.0, 0.99)
    noise = rest * (1 - rho**2) / (1 - 2 * rho * np.cos(np.median(np.diff(angles))) + rho**2)
    return 1 - rest / max(whole, 1e-300), seen.sum() * (whole - rest) / (2 * max(noise, rest))


def _on_cycles(frame: Frame) -> list[str]:
    calendar = frame.data.calendar
    found = dict[str, float]()
    series = frame.departures(frame.stand_ins, frame.guess).T[:: -(-len(frame.fitted) // _MOST_SITES)]
    modelled = [harmonic.period / harmonic.order for harmonic in frame.mean.cycles.values()]
    for name in () if calendar.unit == "number" else _CYCLES:
        period = calendar.steps_in(name)
        if _FEWEST_STEPS <= period <= frame.mean.span / _FEWEST_TURNS and not np.isclose(modelled, period, 0.01).any():
            share, statistic = np.median([_cycle_at(own, 2 * np.pi * frame.positions / period) for own in series], 0)
            if share > _LEAST_SHARE and statistic > _LEAST_F:
                found |= {name: share}
    if not found:
        return []
    seasons = [*frame.mean.periods, *found]
    cycles = " and ".join(f"a {_CYCLES[name]} cycle with {share:.0%}" for name, share in found.items())
    return [f"The mean lacks {cycles} of the variance; try season={seasons if seasons[1:] else seasons[0]!r}."]


def _skew(frame: Frame, transform: Callable[[Array], Array]) -> float:
    """Return the skewness of the transformed values around their own least-squares mean."""
    values = transform(frame.family.measured)
    errors = values - frame.mean.fitted.linear(frame.mean.least_squares(values))
    errors = np.clip(errors / np.nanstd(errors), -_FARTHEST, _FARTHEST)
    return float(np.nanmean((errors - np.nanmean(errors)) ** 3) / np.nanstd(errors) ** 3)


def _on_skew(frame: Frame) -> list[str]:
    if frame.options.transform or np.any(frame.offset):  # which is written for the values as they are
        return []
    values = frame.family.measured
    if np.nanmin(values) < 0 or np.isnan(values).all(axis=0).any():
        return []
    if (skew := _skew(frame, np.asarray)) < max(_LEAST_SKEW, 2 * np.sqrt(6 / len(frame.values))):
        return []
    # A transform must also take the limits of any censored values.
    lowest = np.nanmin(frame.family.readings)
    transforms = ({"sqrt": np.sqrt} if lowest >= 0 else {}) | ({"log": np.log} if lowest > 0 else {})
    left = {name: abs(_skew(frame, function)) for name, function in transforms.items()}
    if not left or left[best := min(left, key=left.__getitem__)] > 0.7 * skew:
        return []
    return [f"The values are never negative, and have a skewness of {skew:.1f}; try transform={best!r}."]


def _on_zeros(frame: Frame) -> list[str]:
    values = frame.data.values[~np.isnan(frame.data.values)]
    if frame.options.censored_below is not None or values.min() != 0 or (share := np.mean(values == 0)) < _MANY_ZEROS:
        return []
    return [
        f"{share:.0%} of the values are zero and none is negative, which a Gaussian does not describe; "
        "try censored_below=0, which models the chance of a zero."
    ]


def _on_counts(frame: Frame) -> list[str]:
    values = frame.data.values[~np.isnan(frame.data.values)]
    if (
        frame.censored.any()
        or (values % 1).any()
        or values.min() not in (0, 1)
        or np.quantile(values, 0.25) > _SMALL_COUNT
    ):
        return []
    if values.max() == 1:
        return ["The values are all 0 or 1; try family='binomial', which models the chance of a 1."]
    return ["The values are small whole numbers; if they are counts, try family='poisson', or 'binomial' with trials=."]


def advice_for(frame: Frame) -> list[str]:
    """Return a sentence for each option that would suit the data of ``frame`` better."""
    if frame.family.discrete:
        return _on_cycles(frame) + on_overdispersion(frame)
    return _on_cycles(frame) + (_on_counts(frame) or _on_skew(frame) + _on_zeros(frame))

"""The check of a fit's answer: its one-step predictions within the data, beside those of a pooled AR(1).

Chains can converge on a model that suits the data badly. No check of the arithmetic sees that.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import ndtri, stdtrit

from hamst_pymc.fitting.checks.replicates import REPLICATES, replicate_faults, replicated_statistics
from hamst_pymc.fitting.results.advice import advice_for
from hamst_pymc.fitting.results.residuals import own_laws
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import of_member, stacked, thinned
from hamst_pymc.prediction.autoregression import OwnPast, pooled_memory
from hamst_pymc.prediction.count_regression import forecast_counts
from hamst_pymc.prediction.laws import Laws
from hamst_pymc.runtime.types import Array

_FEWEST_DRAWS, _MOST_DRAWS, _SHARE_OF_DRAWS = 3, 8, 40  # each takes as long as one draw's log likelihood
_LEVELS = (np.arange(20) + 0.5) / 20  # of the quantiles; the outer two bound the 95% interval
_QUARTILES = (4, 15)  # among those: 22.5% and 77.5%
_CLEARLY_WORSE = 1.1  # times the autoregression's CRPS
_LEAST_COVERAGE = 0.85  # of the 95% interval
_MOST_CENTRAL = 0.78  # of the 55% interval, which it covers if it is 1.6 times too wide
_STANDARD_ERRORS = 2.0
_SIMULATED_COUNTS = 200
_FARTHEST_MEAN = 1.5  # the departures' root mean square, over that from the least-squares mean


class Estimate(NamedTuple):
    """A ratio of two sums over the cells, with its standard error."""

    value: float
    error: float

    def beyond(self, limit: float, sign: int = 1) -> bool:
        """Say whether it lies above ``limit`` by more than chance, or below it if ``sign`` is negative."""
        return sign * (self.value - limit) > _STANDARD_ERRORS * self.error


def _ratio(top: Array, bottom: Array) -> Estimate:
    """Sum both (time, site). The sites of one time err together, so the times are the sample."""
    top = top.sum(axis=1)
    bottom = bottom.sum(axis=1)
    value = top.sum() / bottom.sum()
    return Estimate(float(value), float(np.linalg.norm(top - value * bottom) / bottom.sum()))


def _is_clearly_worse(ours: Array, theirs: Array, optimism: float = 0.0) -> bool:
    """Say whether one score (time, site) sums to more than another, by a material margin and by more than chance.

    Chance is measured at the half of the times that favour ours. A catastrophic time would otherwise inflate the
    standard error as much as the sum, and so excuse itself. The margin grows by the rival's ``optimism``.
    """
    differences = (ours - theirs).sum(axis=1)
    error = np.sqrt(2) * np.linalg.norm(np.minimum(differences - np.median(differences), 0.0))
    return bool(
        ours.sum() > (_CLEARLY_WORSE + optimism) * theirs.sum() and differences.sum() > _STANDARD_ERRORS * error
    )


class _Scores(NamedTuple):
    crps: Array
    wide: Array  # the chance that the cell lies in the 95% interval
    central: Array


def _scores(design: Design, quantiles: Iterable[Array], used: Array) -> _Scores:
    """Score the ``used`` cells (time, site), given a prediction's ``quantiles`` on the scale of its truth."""
    family = design.family
    truth = family.readings
    lowest = np.where(family.sides > 0, truth, -np.inf)
    highest = np.where(family.sides < 0, truth, np.inf)
    crps = 0.0
    under, up_to = np.zeros((2, *truth.shape), dtype=int)
    for level, quantile in zip(_LEVELS, quantiles, strict=True):
        errors = truth - quantile.clip(lowest, highest)
        crps = crps + 2 * errors * (level - (errors < 0)) / len(_LEVELS)
        under = under + (errors > 0)
        up_to = up_to + (errors >= 0)
    # A count or a censored value lies anywhere among the quantiles that it ties with.
    edges = np.array([0.0, *_LEVELS, 1.0])
    top = edges[up_to + 1]
    bottom = edges[under]

    def inside(low: float, high: float) -> Array:
        return (np.minimum(top, high) - np.maximum(bottom, low)).clip(0) / (top - bottom)

    found = crps, inside(*_LEVELS[[0, -1]]), inside(*_LEVELS[[*_QUARTILES]])
    return _Scores(*(np.where(used, own, 0.0) for own in found))


def _rival(design: Design) -> tuple[Array, Array]:
    """Return the autoregression's means and variances (time, site) around the least-squares mean."""
    anomalies = design.departures(design.stand_ins, design.guess)
    n_times = len(design.values)
    rival = OwnPast(pooled_memory(anomalies, design.positions), anomalies, design.positions, n_times)
    means, variances = (np.pad(own, ((1, 0), (0, 0)), constant_values=np.nan) for own in rival.forecast(1, 1))
    return design.stand_ins + design.scale * (means - anomalies), design.scale**2 * variances + design.hidden_variance


def _count_quantiles(draw: Callable[[int], Array], n_times: int) -> Array:
    """Return the quantiles (level, time, site) of the counts (draw, site) that ``draw`` simulates for each row."""
    return np.stack([np.quantile(draw(row), _LEVELS, axis=0, method="inverted_cdf") for row in range(n_times)], axis=1)


def _quantiles(design: Design, laws: Laws) -> tuple[Iterable[Array], Iterable[Array], Array]:
    """Return the fit's quantiles, the rival's, and the cells (time, site) that both predict."""
    means, sds = laws.one_step_moments()
    family = design.family
    if family.discrete:
        p = laws.usual_parameters
        rng = np.random.default_rng(0)
        rival = forecast_counts(design, len(means), 1)
        normals = ndtri((np.arange(_SIMULATED_COUNTS)[:, None] + 0.5) / _SIMULATED_COUNTS)
        return (
            _count_quantiles(lambda row: family.at(row).draw(means[row] + sds[row] * normals, p, rng), len(means)),
            _count_quantiles(lambda row: rival.at(row).draw(_SIMULATED_COUNTS, rng), len(means)),
            design.indirect & (np.arange(len(means)) > 0)[:, None],
        )
    errors = ndtri(_LEVELS)
    centres, variances = _rival(design)
    sds = np.hypot(sds, family.error_sds)
    theirs = (centres + error * np.sqrt(variances + family.error_sds**2) for error in errors)
    if laws.dof is not None:
        dof = max(float(np.median(laws.dof)), 2.5)
        errors = stdtrit(dof, _LEVELS) * np.sqrt(1 - 2 / dof)
    return (means + error * sds for error in errors), theirs, np.isfinite(centres)


def _distance_of_the_mean(design: Design, posterior: xr.Dataset) -> float:
    names = [*design.mean.fitted.columns, *design.mean.fitted.by_site, *design.unknowns.added]
    usual = design.constants | {name: draws.mean(axis=0) for name, draws in stacked(design, posterior, names).items()}
    # A censored cell's stand-in is its mean, about which it still varies.
    hidden = design.hidden_variance / design.scale**2
    ours, best = (np.nanmean(design.departures(design.stand_ins, p) ** 2) + hidden for p in (usual, design.guess))
    return float(np.sqrt(ours / best))


def _remedy(design: Design) -> str:
    options = design.options
    if options.variant == "paper":
        first = "Use the default variant"
    elif options.priors:
        first = "Widen or remove your priors"
    elif advice_for(design):
        first = "Follow fit.advice"
    elif options.variant == "gp":
        first = "Use hamst.fit, or give the Gaussian process patterns=True and transport=True"
    else:
        first = "Try potential='none', a smaller region or sparser sites"
    return f"{first}, and compare the fits with hamst.backtest."


def _remedy_for_replicates(design: Design) -> str:
    if advice_for(design):
        return "Follow fit.advice"
    return design.family.remedy(design.options)


def _one_step_faults(design: Design, posterior: xr.Dataset, laws: Laws) -> tuple[str, list[str]]:
    """Return a sentence on how the fit predicts each time from those before, and a clause for each fault in that."""
    our_quantiles, their_quantiles, used = _quantiles(design, laws)
    rival = f"a {design.family.rival}"
    if not used.any():
        return "No site has two values, so no prediction could be tested.", []
    ours = _scores(design, our_quantiles, used)
    theirs = _scores(design, their_quantiles, used)
    crps = ours.crps.sum() / theirs.crps.sum()
    wide = _ratio(ours.wide, used)
    central = _ratio(ours.central, used)
    found = (
        f"One step ahead within the data, its CRPS is {crps:.2f} times {rival}'s, "
        f"and its 95% intervals cover {wide.value:.0%}."
    )
    faults = []
    # The rival is fitted to these very cells with no shrinkage, and few of them may be informative.
    n_weights = len(design.fitted) + sum(columns.shape[-1] for columns in design.mean.fitted.columns.values())
    if _is_clearly_worse(ours.crps, theirs.crps, n_weights / max(np.sum(used & (design.family.sides == 0)), 1)):
        faults.append(f"its CRPS is {crps:.2f} times that of {rival}")
    if wide.beyond(_LEAST_COVERAGE, -1):
        faults.append(f"its 95% intervals cover only {wide.value:.0%}")
    if central.beyond(_MOST_CENTRAL):
        faults.append(f"its intervals are too wide, since the central 55% covers {central.value:.0%}")
    # The stand-ins of small counts are no guide to their mean.
    if not design.family.discrete and (distance := _distance_of_the_mean(design, posterior)) > _FARTHEST_MEAN:
        faults.append(f"its mean has left the data, which lie {distance:.1f} times as far from it as they need")
    return found, faults


def check_answer(design: BaseDesign, posterior: xr.Dataset) -> tuple[str, list[str]]:
    """Return a sentence on how the fit predicts each variable's own data, and one for each problem with that."""
    n_draws = posterior.sizes["chain"] * posterior.sizes["draw"]
    laws = own_laws(design, thinned(posterior, int(np.clip(n_draws // _SHARE_OF_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS))))
    replicated = replicated_statistics(design, thinned(posterior, REPLICATES))
    answers = []
    problems = []
    for number, member in enumerate(design.members):
        own = member.design
        found, faults = _one_step_faults(own, of_member(design, member, posterior), laws.of_variable(design, number))
        answers.append(member.says(found))
        if faults:
            problems.append(member.says(f"The fit predicts its own data badly: {'; '.join(faults)}. {_remedy(own)}"))
        if unlike := replicate_faults(own, replicated[number]):
            problem = f"Do not trust the fit's means, totals or extremes: {'; '.join(unlike)}."
            problems.append(member.says(f"{problem} {_remedy_for_replicates(own)}."))
    return "\n".join(answers), problems

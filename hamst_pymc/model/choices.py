"""Every rule that chooses the model or the method from the data. Each fills in one option that the user left open.

The results are kept in the `Options`, with their reasons, so nothing below this module looks at a panel's size.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.options import BLOCK_SIZES, SHARED_OPTIONS, Options
from hamst_pymc.model.values.power import learned_power
from hamst_pymc.model.values.transforms import LEARNED
from hamst_pymc.numerics.blocks import nearest
from hamst_pymc.runtime.types import Array

TIMES_FOR_DRIFT = 48
TIMES_FOR_DRIFT_WITH_TREND = 20
TIMES_FOR_SITE_DRIFT = 120
TIMES_FOR_DEFORMATION = 1000
TIMES_FOR_COMPOSITE = 100
MAX_EXACT_SITES = 100
MAX_EXACT_SITES_WITHOUT_POTENTIAL = 300
BLOCK_SIZE = 16
SERIES_IN_A_BLOCK, FEWEST_SITES_IN_A_BLOCK = 24, 4
MAX_SITES_AS_SOURCES = 150
SOURCES = 48
MAX_SITES_TO_SAMPLE_GEOMETRY = 200
MAX_SITES_FOR_DENSE_BASIS = 1000
MAX_PATTERNS = 8
MAX_DENSE_PARAMETERS = 600
MAX_TIMES_FOR_PILOT = 700
MAX_SAMPLED_CELLS = 50_000  # at which sampling a panel in blocks takes about half an hour on two cores
MOST_CENSORED_FOR_TAILS = 1 / 3
FINE_GRID_SHARE = 0.035  # sea temperatures on a grid have 0.002 to 0.02, and dense stations 0.08 or more
GIVEN = "It was given."
_GEOMETRY = ("site_range", "site_anisotropy", "site_power", "site_axis_weight")


class Choice(NamedTuple):
    """An option's value, and why it was chosen."""

    value: object
    reason: str


class Size(NamedTuple):
    """The numbers of times and of series with data, the share that is censored, and the series at a usual site."""

    times: int
    sites: int
    censored: float = 0.0
    at_a_site: float = 1.0


def _off_outside_default(options: Options) -> Choice:
    return Choice(False, f"variant={options.variant!r} does not have it by default.")


def _drift(options: Options, size: Size) -> Choice:
    fewest = TIMES_FOR_DRIFT_WITH_TREND if options.trend else TIMES_FOR_DRIFT
    if options.variant != "spatial":
        return _off_outside_default(options)
    if size.times < fewest:
        return Choice(False, f"{size.times} times are fewer than the {fewest} that a drift needs.")
    if options.discrete:
        return Choice("regional", "Among counts, a site's own drift cannot be told from its memory.")
    if size.times < TIMES_FOR_SITE_DRIFT:
        return Choice("regional", f"A site's own drift needs {TIMES_FOR_SITE_DRIFT} times, and there are {size.times}.")
    return Choice(True, f"There are {TIMES_FOR_SITE_DRIFT} times or more.")


def _needs_exact_values(options: Options, size: Size) -> Choice:
    if options.variant != "spatial":
        return _off_outside_default(options)
    if any(own.discrete for own in options.each):
        return Choice(False, "It reads the field's values, which counts do not reveal.")
    return Choice(True, "The values are measured, and not counted.")


def _tails(options: Options, size: Size) -> Choice:
    choice = _needs_exact_values(options, size)
    if choice.value and size.censored > MOST_CENSORED_FOR_TAILS:
        return Choice(False, f"{size.censored:.0%} of the values are censored, which hides how large each step is.")
    return choice


def _potential(options: Options, size: Size) -> Choice:
    if options.variant == "gp":
        return Choice("transient", "The Gaussian process makes no use of it.")
    if options.variant == "spatial" and options.discrete and options.potential_kernel == "gaussian":
        return Choice("none", "It acts between the field's values, which counts do not reveal.")
    if options.n_variables > 1 and options.potential_kernel == "gaussian":
        return Choice("none", "It would keep the filter from splitting, which makes several variables quick.")
    return Choice("transient", "It is the paper's potential.")


def _regional_noise(options: Options, size: Size) -> Choice:
    if options.variant != "spatial":
        return _off_outside_default(options)
    if options.n_variables > 1:
        return Choice(True, "Variables may move together over the whole region otherwise than they do locally.")
    if not (options.tails and options.transform):
        return Choice(False, "It matters where undoing a transform would stretch the Student-t noise's tails.")
    if not options.has_potential:
        return Choice(False, "It would keep the filter from splitting, which makes a model with no potential quick.")
    return Choice(True, "Undoing the transform would stretch a heavy tail that the region's own steps need not have.")


def _deformation(options: Options, size: Size) -> Choice:
    if options.variant != "spatial":
        return _off_outside_default(options)
    if options.n_variables > 1:
        return Choice(False, "Each variable's own displacement would part it from the others at its site.")
    if size.times < TIMES_FOR_DEFORMATION:
        return Choice(False, f"With under {TIMES_FOR_DEFORMATION:,} times, its gain is small beside its cost.")
    return Choice(True, f"With {TIMES_FOR_DEFORMATION:,} times or more, the data can show a departure from distance.")


def _patterns(options: Options, size: Size) -> Choice:
    if options.n_patterns is not None:
        return Choice(options.n_patterns > 0, f"It follows n_patterns={options.n_patterns}.")
    if options.variant != "spatial":
        return _off_outside_default(options)
    return Choice(bool(options.transport), f"It follows transport={options.transport}.")


def _sites_in_a_block(size: Size) -> int:
    return int(np.clip(SERIES_IN_A_BLOCK / size.at_a_site, FEWEST_SITES_IN_A_BLOCK, BLOCK_SIZE))


def _block_size(options: Options, size: Size) -> Choice:
    most = MAX_EXACT_SITES_WITHOUT_POTENTIAL if options.splits else MAX_EXACT_SITES
    model = "With no potential" if options.splits else "With a potential or a regional noise"
    reason = f"{model}, the likelihood is exact up to {most} {'sites' if options.n_variables == 1 else 'series'}."
    return Choice(_sites_in_a_block(size) if size.sites > most else None, reason)


def _prediction_block_size(options: Options, size: Size) -> Choice:
    if "block_size" in options.reasons and size.sites > MAX_EXACT_SITES:
        many = f"{MAX_EXACT_SITES} {'sites' if options.n_variables == 1 else 'series'}"
        return Choice(_sites_in_a_block(size), f"Above {many}, exact predictions for every draw would be slow.")
    return Choice(options.block_size, "It follows block_size.")


def _transport_sources(options: Options, size: Size) -> Choice:
    if size.sites > MAX_SITES_AS_SOURCES:
        return Choice(SOURCES, f"Above {MAX_SITES_AS_SOURCES} sites, each summary of the other sites reads only some.")
    return Choice(
        max(size.sites, 1), f"Up to {MAX_SITES_AS_SOURCES} sites, each summary of the other sites reads them all."
    )


def _n_patterns(options: Options, size: Size) -> Choice:
    if not options.patterns:
        return Choice(0, "The model has no broad patterns.")
    sources = min(size.sites, options.transport_sources or size.sites)
    count = max(min(MAX_PATTERNS, sources // 3, int(math.sqrt(size.times) / 2)), 1)
    return Choice(count, f"It is at most {MAX_PATTERNS}, a third of the sites, and half the root of the times.")


def _sample_site_geometry(options: Options, size: Size) -> Choice:
    most = MAX_SITES_TO_SAMPLE_GEOMETRY
    if size.sites > most:
        return Choice(False, f"Above {most} sites, it would cost more than the filter, so its best values are held.")
    return Choice(True, f"Up to {most} sites, any learned correlation of the spatial random effects is sampled.")


def _nested_basis(options: Options, size: Size) -> Choice:
    most = MAX_SITES_FOR_DENSE_BASIS
    if size.sites <= most:
        return Choice(False, f"Up to {most:,} sites, the spatial random effects have exact eigenvectors.")
    given = [np.asarray(options.priors[name]) for name in _GEOMETRY if name in options.priors]
    if options.sample_site_geometry or any(prior.dtype == object for prior in given):
        return Choice(False, "A sampled correlation of the spatial random effects needs exact eigenvectors.")
    return Choice(True, f"Above {most:,} sites, a sparse basis stands in for the spatial random effects' eigenvectors.")


# In this order, since a rule may read the results of those before it.
_RULES: dict[str, Callable[[Options, Size], Choice]] = {
    "drift": _drift,
    "tails": _tails,
    "screen": _needs_exact_values,
    "potential": _potential,
    "regional_noise": _regional_noise,
    "deformation": _deformation,
    "patterns": _patterns,
    "block_size": _block_size,
    "prediction_block_size": _prediction_block_size,
    "transport_sources": _transport_sources,
    "n_patterns": _n_patterns,
    "sample_site_geometry": _sample_site_geometry,
    "nested_basis": _nested_basis,
}


def _with_choice(options: Options, name: str, choice: Choice) -> Options:
    return options.changed(**{name: choice.value}, reasons={**options.reasons, name: choice.reason})


def for_size(options: Options, size: Size) -> Options:
    """Make every choice of the model that follows from a panel's ``size`` and its family."""
    for name, rule in _RULES.items():
        if getattr(options, name) == ("auto" if name in BLOCK_SIZES else None):
            options = _with_choice(options, name, rule(options, size))
    return options


def for_variables(options: Options, size: Size) -> Options:
    """Make the choices that several variables share."""
    options = for_size(options, size)
    if options.linked_effects is not None:
        return options
    most = MAX_SITES_FOR_DENSE_BASIS
    is_dense = size.sites <= most and not any(own.nested_basis for own in options.each)
    reason = f"The link needs the spatial random effects' exact eigenvectors, which up to {most:,} series have."
    return _with_choice(options, "linked_effects", Choice(is_dense, reason))


def for_values(options: Options, panel: Panel, matrix: Callable[[], Array]) -> Options:
    """Choose the power of a learned transform. ``matrix`` gives the mean's regressors at the cells with data."""
    if options.transform != LEARNED:
        return options
    reason = "It is the power under which a regression on the last values gives the data their highest likelihood."
    return _with_choice(options, "transform", Choice(learned_power(panel, matrix()), reason))


def for_anomalies(options: Options, anomalies: Array, points: Array) -> Options:
    """Decide whether ``anomalies`` (time, site) at these ``points`` (site, axis) are those of a fine grid."""
    if options.fine_grid is not None:
        return options
    contrasts = anomalies - anomalies[:, nearest(points, points, 5)[:, 1:]].mean(axis=2)
    total = np.sum(anomalies[np.isfinite(contrasts)] ** 2)
    share = float(np.nansum(contrasts**2) / total) if total > 0 else 1.0
    reason = f"Contrasts with neighbours hold {share:.1%} of the variance; a fine grid has under {FINE_GRID_SHARE:.1%}."
    return _with_choice(options, "fine_grid", Choice(share < FINE_GRID_SHARE, reason))


def laplace_draws(n_cells: int) -> int:
    """Return how many draws Laplace's method makes by default. Scoring each one takes a run of the filter."""
    return 100 if n_cells > MAX_SAMPLED_CELLS else 400


def method(asked: str, n_cells: int, in_blocks: bool) -> Choice:
    """Choose between sampling and Laplace's method."""
    if asked != "auto":
        return Choice(asked, GIVEN)
    if in_blocks and n_cells > MAX_SAMPLED_CELLS:
        return Choice("laplace", f"The sites are in blocks, and {n_cells:,} cells are over {MAX_SAMPLED_CELLS:,}.")
    return Choice("sample", f"The sites are not in blocks, or there are at most {MAX_SAMPLED_CELLS:,} cells.")


def dense_curvature(options: Options, n_parameters: int) -> Choice:
    """Decide whether to measure the whole Hessian of so many time-invariant parameters."""
    if options.dense_curvature is not None:
        return Choice(options.dense_curvature, GIVEN)
    reason = f"The whole Hessian is measured up to {MAX_DENSE_PARAMETERS} parameters, and there are {n_parameters:,}."
    return Choice(n_parameters <= MAX_DENSE_PARAMETERS, reason)


def pilot(options: Options, n_times: int, dense: bool) -> Choice:
    """Decide whether Laplace's method corrects its Gaussian by a pilot run, and looks for a second mode."""
    if options.pilot and not dense:
        raise ValueError("pilot=True needs the whole Hessian. Pass dense_curvature=True too, or leave pilot= out.")
    if options.pilot is not None:
        return Choice(options.pilot, GIVEN)
    if not dense:
        return Choice(False, "A pilot run needs the whole Hessian.")
    if n_times > MAX_TIMES_FOR_PILOT:
        return Choice(False, f"With over {MAX_TIMES_FOR_PILOT} times, the posterior is near enough to a Gaussian.")
    return Choice(True, f"With up to {MAX_TIMES_FOR_PILOT} times, the posterior may be skewed, or have two modes.")


def composite(options: Options, n_times: int, exact: bool, dense: bool) -> Choice:
    """Decide whether Laplace's method uses a composite likelihood in place of the blocks' own."""
    if options.composite is not None:
        return Choice(options.composite, GIVEN)
    if exact or dense or not options.fine_grid:
        return Choice(False, "It helps only a large fine grid whose sites are in blocks.")
    if n_times < TIMES_FOR_COMPOSITE:
        return Choice(False, f"With under {TIMES_FOR_COMPOSITE} times, it would make the intervals too narrow.")
    return Choice(True, "On a long, large fine grid, the compact blocks alone would misjudge the broad patterns.")


def joint_mean(options: Options) -> Choice:
    """Decide whether Laplace's method draws the mean's linear terms jointly, given the other parameters."""
    if options.joint_mean is not None:
        return Choice(options.joint_mean, GIVEN)
    if options.variant == "paper" or options.potential == "persistent":
        return Choice(False, "With this potential, the mean is far from Gaussian given the other parameters.")
    return Choice(True, "Given the other parameters, the mean's linear terms are nearly Gaussian.")


def of_model(options: Options) -> dict[str, Choice]:
    """Return the choices of the model that resolved ``options`` hold. One of several variables' is named after it."""
    names = [*_RULES, "fine_grid"]
    if "transform" in options.reasons and options.revision >= 4:
        names.insert(0, "transform")
    if options.by_variable:
        names = [name for name in [*_RULES, "linked_effects"] if name in SHARED_OPTIONS]
    elif options.n_variables > 1:
        names = [name for name in names if name not in SHARED_OPTIONS]
    made = {name: Choice(getattr(options, name), options.reasons.get(name, GIVEN)) for name in names}
    for variable, own in options.by_variable.items():
        made |= {f"{variable}::{name}": choice for name, choice in of_model(own).items()}
    return made

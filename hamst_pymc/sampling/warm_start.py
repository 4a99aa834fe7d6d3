"""Finding the posterior's mode and shape, where chains start and on which the Laplace method rests.

The optimiser maximises a variational `Bound`. The gaps are drawn around their approximate conditional mean, which is
refreshed as the parameters improve.
"""

from typing import NamedTuple

import numpy as np

from hamst_pymc.model.names import unqualified
from hamst_pymc.model.pointwise import row_log_densities
from hamst_pymc.model.priors.distributions import LogNormal, Normal
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.threads import Mapper
from hamst_pymc.runtime.types import Array, Tensors
from hamst_pymc.sampling.bound import Bound, on_a_sample
from hamst_pymc.sampling.metric import Metric
from hamst_pymc.sampling.mode_jump import ModeJump, find_mode_jump
from hamst_pymc.sampling.optimise import FLAT, NUDGE, State, maximise
from hamst_pymc.sampling.target import Target

NEAR = 3.0  # posterior sds from the mode, within which the optimiser has done its job
_MAX_ROUNDS = 6
_SETTLED = 0.005  # a round's gain in log density for each value, after which too many parameters are left as they are
_PROBES = 4
_TILT_RATES = (0.15, 0.3, 0.15, 0.3, 0.15, 0.3, 0.15, 0.15)
_FAR_BELOW = 3.0  # on the log scale
_SCOUTED_BLOCKS = 8  # enough for a first guess
# Unconstrained starts: β and α² can swap roles, so one start gives the memory to each.
_STARTS = ({"alpha": 1.8, "beta": 0.0, "rho": 1.0}, {"alpha": -0.3, "beta": 1.8})


class WarmStart(NamedTuple):
    """The mode, with the gaps at one typical draw, and the whitening there."""

    state: State
    metric: Metric
    distance: float  # from the exact mode, in posterior sds, by a Newton step
    settled: bool  # whether the search ended because the forecasts no longer changed
    mode_jump: ModeJump | None  # to a second mode that matters


def warm_start(
    target: Target, mapper: Mapper = map, given: Values | None = None, for_chains: bool = False
) -> WarmStart:
    """Optimise from several points, and tune the ``target``'s coordinates on the way. Deterministic.

    ``mapper`` runs evaluations side by side. ``given`` unconstrained values replace the first guesses. A start
    ``for_chains`` also chooses the precision of the target's paths.
    """
    rng = np.random.default_rng(0)
    coordinates = target.coordinates
    normals = rng.standard_normal(target.size - coordinates.size)
    free = np.ones(coordinates.n_leading)
    dense = coordinates.dense_curvature
    for name in _held_at_first(target, given or {}):
        free[coordinates.slices[name]] = 0.0
    position, *rivals = _scout(target, normals, given or {}, free, mapper)
    brief = dense and not for_chains and target.design.options.pilot is False
    bound = Bound.of(target, normals, rng, mapper, brief)
    enough = 0.0 if dense else _SETTLED * _n_informative(target)
    tilt = np.zeros(len(normals))
    arrived = False
    settled = False
    reached = -np.inf
    n_rounds = _MAX_ROUNDS * (2 if target.design.partial.any() else 1)
    n_whitenings = n_rounds if dense else 2
    if brief:
        n_whitenings = 1
    for attempt in range(n_rounds):
        position = _retune(target, position, rng, mapper)
        if target.design.partial.any():
            tilt = _tilt(bound, position[: coordinates.size], tilt, normals)
            position = np.append(position[: coordinates.size], tilt + normals)
        # A whitening that has led to a peak will serve again, and on a long record so does the first.
        if not arrived and attempt < n_whitenings:
            curvature = bound.leading_curvature(position)
        metric = bound.optimiser_metric(curvature, 1.0 if attempt else free)
        before = bound.state(position)
        state = bound.ascend(before, metric, enough / 5) if coordinates.size else before
        position = state.position
        distance = float(np.abs(metric.pull(state.gradient)).max(initial=0.0))
        arrived = distance <= FLAT
        height = _height(target, state)
        gain = height - reached
        reached = height
        settled = not dense and (gain < enough or (attempt > 0 and distance < NEAR))
        if settled := settled or (target.design.family.discrete and gain < 0):
            break
        if attempt and state.log_density - before.log_density < 2.0 + 0.01 * coordinates.size:
            break
    metric = bound.metric(bound.final_curvature(position) if dense else curvature)
    metric = metric._replace(centre=np.append(position[: coordinates.size], tilt))
    (exact,) = mapper(target.state, [position])
    if for_chains:
        target.choose_precision(exact, metric)
    mode_jump = find_mode_jump(bound, state, metric, rivals[:1]) if dense and not brief else None
    return WarmStart(exact, metric, distance, settled, mode_jump)


def _n_informative(target: Target) -> int:
    """Count the cells, but for the zero counts, which say little."""
    families = [member.design.family for member in target.design.members]
    return int(sum(family.readings.size - family.discrete * np.sum(family.readings == 0) for family in families))


def _height(target: Target, state: State) -> float:
    """Return what the rounds are compared by: the bound, or for counts the log likelihood of their forecasts.

    The field behind small counts is mostly the map's own guess, which each round then fits anew. The bound cannot tell
    when that has begun to feed on itself, and to inflate the memory and the noise without end.
    """
    if target.coordinates.held or not target.design.family.discrete:  # an update holds the parameters
        return state.log_density
    return float(row_log_densities(target.design, target.unpack(state.position)[0]).sum())


def _held_at_first(target: Target, given: Values) -> list[str]:
    """Name the parameters that the first round of the search holds at their first guesses.

    On a smooth grid, the level and the season would move to fit a few times all but exactly, and lead the rest to a
    poor mode. A family's dispersion would take up whatever the field does not yet explain.
    """
    held = []
    for member in target.design.members:
        design = member.design
        names = list(design.family.parameters)
        if not design.partial.any() and design.options.potential != "persistent":  # or least squares is no guide
            names += ["intercept", "season"]
        held += [member.names.full(name) for name in names if name not in design.options.priors]
    return [name for name in held if name in target.coordinates.slices and name not in given]


def _tilt(bound: Bound, parameters: Array, tilt: Array, normals: Array) -> Array:
    """Move the gaps' normals' centre until their gradient averages zero: a limit pushes its neighbours away."""
    for rate in _TILT_RATES:
        pulls = bound(np.append(parameters, tilt + normals))[1][len(parameters) :]
        tilt = tilt + rate * np.nan_to_num(pulls).clip(-2, 2)
    return tilt


def _first_guesses(target: Target, given: Values) -> list[Array]:
    design, coordinates = target.design, target.coordinates
    unconstrained = dict(coordinates.centres)
    for name, guess in design.guess.items():
        if type(coordinates.priors.get(name)) is Normal:
            unconstrained[name] = guess
    for member in design.members:
        for name, value in member.names.in_full(member.design.family.first_guesses()).items():
            if type(coordinates.priors.get(name)) is LogNormal:
                unconstrained[name] = np.log(np.asarray(value))
    variance = np.nanvar(design.departures(design.stand_ins, design.guess))
    for name, prior in ({} if coordinates.held else design.conjugate).items():
        count = design.values.shape[1] if name.endswith("0") else design.values.size
        guess = np.log((prior.scale + count * variance / 2) / (prior.shape + count / 2))
        # From a prior far below the data's scale, as the paper's are, the first steps would overshoot wildly.
        if guess > unconstrained[name] + _FAR_BELOW:
            unconstrained[name] = guess
    starts: list[Tensors] = [
        {name: start[unqualified(name)] for name in unconstrained if unqualified(name) in start} for start in _STARTS
    ]
    starts = starts[:1] + [start for start in starts[1:] if start.keys() - given.keys()]
    if coordinates.additions:  # which may forbid the other starts, but not PyMC's own
        starts.append({name: coordinates.additions.start[name] for name in unconstrained})
    return [coordinates.pack({**unconstrained, **start, **given}) for start in starts]


def _scout(target: Target, normals: Array, given: Values, free: Array, mapper: Mapper) -> list[Array]:
    """Optimise a short way from each first guess, on a sample of the blocks if there are many. The best comes first."""
    design = target.design
    n_global = target.coordinates.n_global
    guesses = [np.concatenate([guess, normals]) for guess in _first_guesses(target, given)]
    p = design.parameters(target.coordinates.unpack(guesses[0])[0])
    target.retune(p)
    head = np.diag(free[:n_global]) * min(1.0, 5 / np.sqrt(design.values.size))
    with on_a_sample(target, _SCOUTED_BLOCKS) as sampled:
        metric = Metric(head, (1.0 - sampled) * (np.arange(n_global, target.size) < target.coordinates.size))
        starts = [state for state in mapper(target.state, guesses) if np.isfinite(state.log_density)]
        if not starts:
            raise ValueError(
                "The model's density is zero at every starting point: a covariance is not positive definite. "
                "Raise any fixed ridge or nugget, and check that the priors suit the scale of the data."
            )
        ends = list(mapper(lambda start: maximise(target, start, metric, 30, n_global), starts))
    return [end.position for end in sorted(ends, key=lambda end: -end.log_density)]


def _retune(target: Target, position: Array, rng: np.random.Generator, mapper: Mapper) -> Array:
    """Fit the gaps' map and the charts to ``position``, and return that of the same parameters."""
    coordinates = target.coordinates
    p, anomalies = target.unpack(position)
    unconstrained = coordinates.unconstrained(position)
    moves = np.zeros((1 + _PROBES, target.size))
    latent = slice(coordinates.n_global, coordinates.size)
    moves[1:, latent] = NUDGE * rng.choice([-1.0, 1.0], moves[1:, latent].shape)
    if coordinates.charts:
        probes = list(mapper(target.probe, position + moves))
        for chart in coordinates.charts:
            here, *nearby = ((chart.names.own(inputs), chart.names.own(slopes)) for inputs, slopes in probes)
            chart.retune(here, nearby, anomalies)
    for straightening in coordinates.straightenings:
        straightening.retune(position)
    target.retune(p, anomalies)
    return np.concatenate([coordinates.pack(unconstrained), position[coordinates.size :]])

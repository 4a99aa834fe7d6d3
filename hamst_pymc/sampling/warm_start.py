"""Finding the posterior's mode and shape, where chains start and on which the Laplace method rests.

The joint mode shrinks every random effect toward zero, and biases the parameters with them. So the climb is on a
variational bound: the log density's mean over a Gaussian of the charts' own widths, estimated from one antithetic pair.
The gaps are drawn around their approximate conditional mean, which is refreshed as the parameters improve.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.model.priors.families import Normal
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.kernels.compiled import Array
from hamst_pymc.runtime.progress import stage
from hamst_pymc.runtime.threads import Mapper, thread_mapper
from hamst_pymc.sampling.metric import Metric, from_curvature
from hamst_pymc.sampling.optimise import FLAT, Density, State, climb, curvature
from hamst_pymc.sampling.target import Target

MAX_DENSE = 600  # parameters whose whole Hessian is measured
NEAR = 3.0  # posterior sds from the mode, within which a climb has done its job
_WIDEST = 1.5  # posterior sd on the unconstrained scale; the priors are no wider
_MAX_ROUNDS = 6
_SETTLED = 0.005  # a round's gain in log density for each value, after which too many parameters are left as they are
_PROBES = 4
_TILT_RATES = (0.15, 0.3, 0.15, 0.3, 0.15, 0.3, 0.15, 0.15)
_NUDGE = 1e-5
_FAR_BELOW = 3.0  # on the log scale
_SCOUTED_BLOCKS, _CURVED_BLOCKS = 8, 48  # enough for a first guess, and for a Hessian
# Unconstrained starts: β and α² can swap roles, so one start gives the memory to each.
_STARTS = ({"alpha": 1.8, "beta": 0.0, "rho": 1.0}, {"alpha": -0.3, "beta": 1.8})


class WarmStart(NamedTuple):
    """The mode, with the gaps at one typical draw, and the whitening there."""

    state: State
    metric: Metric
    distance: float  # from the exact mode, in posterior sds, by a Newton step
    settled: bool  # whether a climb among very many parameters ended because its forecasts no longer changed


def warm_start(target: Target, mapper: Mapper = map, given: Values | None = None) -> WarmStart:
    """Optimise from several points, and tune the ``target``'s coordinates on the way. Deterministic.

    ``mapper`` runs evaluations side by side. ``given`` unconstrained values replace the first guesses.
    """
    rng, coordinates = np.random.default_rng(0), target.coordinates
    normals = rng.standard_normal(target.size - coordinates.size)
    free, dense = np.ones(target.size), coordinates.n_lasting <= MAX_DENSE
    for name in _left_to_least_squares(target, given or {}):
        free[coordinates.slices[name]] = 0.0
    state, arrived, settled, reached = _scout(target, normals, given or {}, free), False, False, -np.inf
    averaged, enough = _averaged(target, normals, rng, mapper), 0.0 if dense else _SETTLED * target.design.values.size
    tilt, rounds = np.zeros(len(normals)), _MAX_ROUNDS * (2 if target.design.partial.any() else 1)
    for attempt in range(rounds):
        state = _retune(target, state, rng, mapper)
        if target.design.partial.any():
            tilt = _tilt(target, state.position[: coordinates.size], tilt, normals, mapper)
            state = target.state(np.append(state.position[: coordinates.size], tilt + normals))
        if not arrived and (dense or attempt < 2):  # a whitening that has led to a peak will serve again
            bends = _curvature(target, state, coordinates.n_leading, mapper)
        free[:] = 1.0 if dense and attempt else free
        moving = np.outer(free[: len(bends)], free[: len(bends)])
        head = moving * from_curvature(moving * bends, np.zeros(0), _WIDEST).head
        metric = Metric(head, 1.0 * (np.arange(len(head), target.size) < coordinates.size))
        before = State(state.position, *averaged(state.position))
        state = climb(averaged, before, metric, 40, coordinates.n_global, enough / 5) if coordinates.size else before
        distance = float(np.abs(metric.pull(state.gradient)).max(initial=0.0))
        arrived, gain, reached = distance <= FLAT, state.log_density - reached, state.log_density
        if not dense and (gain < enough or (attempt and distance < NEAR)):
            settled = True
            break
        if attempt and reached - before.log_density < 2.0 + 0.01 * coordinates.size:
            break
    state = target.state(state.position)
    head = _curvature(target, state, coordinates.n_lasting, mapper) if dense else bends
    metric = from_curvature(head, np.ones(target.size - len(head)), _WIDEST, coordinates.slices.get("coefficient"))
    centre = np.append(state.position[: coordinates.size], tilt)
    return WarmStart(state, metric._replace(centre=centre), distance, settled)


def prepared(
    target: Target, cores: int, given: Values | None = None, observer: Callable[[Target], None] | None = None
) -> WarmStart:
    """Run the warm start on threads, and show its progress.

    Any ``observer`` is called before each evaluation.
    """
    coordinates = target.coordinates
    expected = 150 + 3 * coordinates.n_leading + coordinates.n_lasting * (coordinates.n_lasting <= MAX_DENSE)
    with thread_mapper(cores) as inner, thread_mapper(cores) as outer, stage("Finding the mode", expected) as advance:

        def report(amount: float) -> None:
            advance(amount)
            if observer:
                observer(target)

        target.on_evaluation = report
        # Some threads share out the evaluations that do not wait for one another, and others the blocks of each.
        target.mapper = map if target.design.exact else inner
        start = warm_start(target, outer, given)
    target.mapper, target.on_evaluation = map, None
    return start


def _averaged(target: Target, normals: Array, rng: np.random.Generator, mapper: Mapper) -> Density:
    """Return the mean log density of an antithetic pair, around a position whose gaps are off by these ``normals``."""
    coordinates, offsets = target.coordinates, np.zeros((2, target.size))
    latent = slice(coordinates.n_global, coordinates.size)
    offsets[:, latent] = np.outer([1, -1], rng.choice([-1.0, 1.0], latent.stop - latent.start))
    offsets[1, coordinates.size :] = -2 * normals

    def density(position: Array) -> tuple[float, Array]:
        values, gradients = zip(*mapper(target, position + offsets), strict=True)
        return float(np.mean(values)), np.mean(gradients, axis=0)

    return density if offsets.any() else target


def _left_to_least_squares(target: Target, given: Values) -> list[str]:
    """Name the level and the season, which the first climbs leave alone, and among many sites all climbs do.

    On a smooth grid they would bend to fit a few times all but exactly, and lead the rest to a poor mode.
    """
    design, coordinates = target.design, target.coordinates
    if design.partial.any() or design.options.potential == "persistent":  # where least squares is no guide
        return []
    chosen = {*given, *design.options.priors}
    return [name for name in ("intercept", "season") if name in coordinates.slices and name not in chosen]


def _tilt(target: Target, parameters: Array, tilt: Array, normals: Array, mapper: Mapper) -> Array:
    """Move the gaps' normals' centre until their gradient averages zero: a bound pushes its neighbours away."""
    for rate in _TILT_RATES:
        pulls = [
            found[1][len(parameters) :]
            for found in mapper(target, [np.append(parameters, tilt + s * normals) for s in (1, -1)])
        ]
        tilt = tilt + rate * np.nan_to_num(np.mean(pulls, axis=0)).clip(-2, 2)
    return tilt


def _first_guesses(target: Target, given: Values) -> list[Array]:
    design, coordinates = target.design, target.coordinates
    unconstrained = dict(coordinates.centres)
    for name, guess in design.guess.items():
        if type(coordinates.priors.get(name)) is Normal:
            unconstrained[name] = guess
    variance = np.nanvar(design.departures(design.stand_ins, design.guess))
    for name, prior in ({} if coordinates.held else design.conjugate).items():
        count = design.values.shape[1] if name.endswith("0") else design.values.size
        guess = np.log((prior.scale + count * variance / 2) / (prior.shape + count / 2))
        # From a prior far below the data's scale, as the paper's are, the first steps would overshoot wildly.
        if guess > unconstrained[name] + _FAR_BELOW:
            unconstrained[name] = guess
    starts: list[dict[str, Any]] = [
        {name: z for name, z in start.items() if name in unconstrained} for start in _STARTS
    ]
    starts = starts[:1] + [start for start in starts[1:] if start.keys() - given.keys()]
    if coordinates.additions:  # which may forbid the other starts, but not PyMC's own
        starts.append({name: coordinates.additions.start[name] for name in unconstrained})
    return [coordinates.pack({**unconstrained, **start, **given}) for start in starts]


def _scout(target: Target, normals: Array, given: Values, free: Array) -> State:
    """Climb a short way from each first guess, on a sample of the blocks if there are many."""
    design, n_global = target.design, target.coordinates.n_global
    guesses = [np.concatenate([guess, normals]) for guess in _first_guesses(target, given)]
    p = design.parameters(target.coordinates.unpack(guesses[0])[0])
    target.retune(p)
    head = np.diag(free[:n_global]) * min(1.0, 5 / np.sqrt(design.values.size))
    with _on_a_sample(target, _SCOUTED_BLOCKS) as sampled:
        metric = Metric(head, (1.0 - sampled) * (np.arange(n_global, target.size) < target.coordinates.size))
        starts = [state for state in map(target.state, guesses) if np.isfinite(state.log_density)]
        if not starts:
            raise ValueError(
                "The model's density is zero at every starting point: a covariance is not positive definite. "
                "Raise any fixed ridge or nugget, and check that the priors suit the scale of the data."
            )
        best = max(
            (climb(target, start, metric, 30, n_global) for start in starts), key=lambda state: state.log_density
        )
    return target.state(best.position) if sampled else best


@contextmanager
def _on_a_sample(target: Target, count: int) -> Iterator[bool]:
    """Let about ``count`` blocks stand for all, if there are many more; say whether there are."""
    n_blocks = len(target.design.blocks)
    target.use_blocks(n_blocks // count if n_blocks > 2 * count else 1)
    try:
        yield target.stride > 1
    finally:
        target.use_blocks(1)


def _curvature(target: Target, state: State, size: int, mapper: Mapper) -> Array:
    with _on_a_sample(target, _CURVED_BLOCKS) as sampled:
        return curvature(target, target.state(state.position) if sampled else state, size, mapper)


def _retune(target: Target, state: State, rng: np.random.Generator, mapper: Mapper) -> State:
    """Fit the gaps' map and the charts to ``state``, keeping the parameters as they are."""
    coordinates, (p, anomalies) = target.coordinates, target.unpack(state.position)
    unconstrained, moves = coordinates.unconstrained(state.position), np.zeros((1 + _PROBES, target.size))
    latent = slice(coordinates.n_global, coordinates.size)
    moves[1:, latent] = _NUDGE * rng.choice([-1.0, 1.0], moves[1:, latent].shape)
    if coordinates.charts:
        here, *nearby = mapper(target.probe, state.position + moves)
        for chart in coordinates.charts:
            chart.retune(here, nearby, anomalies)
    target.retune(p, anomalies)
    return target.state(np.concatenate([coordinates.pack(unconstrained), state.position[coordinates.size :]]))

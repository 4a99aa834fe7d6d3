"""One set of sites' filter for predictive laws. Its state holds the momentum and the unseen values.

That is exact without a potential, and one step after a complete past. Otherwise K is replaced by its
expectation over the unseen values, and the persistent force is taken at their mean.
"""

import numpy as np
from scipy.special import gammaincinv

from hamst_pymc.numerics.kernels import dense
from hamst_pymc.numerics.kernels.compiled import leaf
from hamst_pymc.numerics.kernels.evidence import weigh
from hamst_pymc.numerics.kernels.force import force_at
from hamst_pymc.numerics.kernels.potential import (
    add_momentum_noise,
    fill_covariance,
    fill_value_noise,
    keep_within_variables,
)
from hamst_pymc.numerics.kernels.simd import (
    entry,
    exp_negative,
    is_finite,
    lanes,
    load,
    square_root,
    store,
    total,
    zero,
)
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Array, Tensor

# A state is a stack of matrices, with q = mass × value: cov(x), cov(q, x), cov(q), the expected K, the newest
# noise, and one whose rows are the means of x, q and the value, the value's variance, whether each site is unseen,
# and a list of those that are. Once a row is observed, only the unseen sites have any variance in q.
DEPTH = 6
XX, QX, QQ, _K, NEWEST, ROWS = range(DEPTH)
_X, Q, VALUE, _VARIANCE, _UNSEEN, _LISTED = range(6)
WORK_DEPTH = 8
_LEVELS = (np.arange(12) + 0.5) / 12
_MIXED_RATES = np.array([gammaincinv(2.0, _LEVELS), 1.5 / gammaincinv(1.5, _LEVELS)])  # factors on η


@leaf
def _expected_gaussian(difference: Tensor, variance: Tensor, eta: float) -> Tensor:
    shrink = 1.0 / (1.0 + 2 * eta * variance)
    scaled = eta * shrink * difference * difference
    return 2 * eta * shrink * square_root(shrink) * (1.0 - 2.0 * scaled) * exp_negative(scaled)


@leaf
def _average_covariance(out: Array, first: Array, second: Array, shared: float, links: Array, system: System) -> None:
    """Turn ``out``, which is K between two rows' means, into its expectation over their Gaussian values.

    The values' covariance is ``shared`` times ``links``. The other kernels are mixtures of Gaussian ones.
    """
    eta = system.eta
    rates = _MIXED_RATES[int(system.kernel) - 1]
    for j in range(0, len(out), lanes(out)):
        all_seen = total(load(second, _VARIANCE, j)) == 0.0
        for i in range(len(system.mass)):
            if all_seen and entry(first, _VARIANCE, i) == 0.0:
                continue
            difference = entry(first, VALUE, i) - load(second, VALUE, j)
            variance = entry(first, _VARIANCE, i) + load(second, _VARIANCE, j) - 2 * shared * load(links, i, j)
            if system.kernel == 0.0:
                store(out, i, j, _expected_gaussian(difference, variance, eta))
                continue
            for k in range(len(rates)):
                change = _expected_gaussian(difference, variance, eta * rates[k])
                change -= _expected_gaussian(difference, zero(out), eta * rates[k])
                store(out, i, j, load(out, i, j) + change / (rates[k] * len(rates)))
    keep_within_variables(out, system)


@leaf
def begin(system: System, state: Array) -> None:
    """Set the state to the law of the first row."""
    for i in range(len(system.mass)):
        for j in range(len(system.mass)):
            state[XX, i, j] = system.start_x[i, j]
            state[QQ, i, j] = system.start_y[i, j] * system.mass[i] * system.mass[j]


@leaf
def observe(
    system: System, state: Array, row: Array, noise: Array, work: Array, update: bool
) -> tuple[float, float, float, float]:
    """Score ``row``'s finite cells, whose errors have the variances ``noise``. If asked, condition the state on them.

    Returns their log density but for its quadratic form; that form; their number; and how many of that
    number the newest noise accounts for.
    """
    n_sites = len(row)
    size = state.shape[1]
    rows = state[ROWS]
    precision = work[0]
    gain = work[1]
    product = work[2]
    used = work[3, 1:2]
    errors = work[3]
    weighted = work[4]
    constant = 0.0
    length = 0.0
    newest = 0.0
    n_used = 0
    for i in range(size):
        used[0, i] = i < n_sites and is_finite(row[i])
        errors[0, i] = system.mass[i] * row[i] - rows[Q, i] if used[0, i] else 0.0
        if used[0, i]:
            constant = constant + np.log(system.mass[i]) - dense.LOG_TWO_PI / 2
            n_used = n_used + 1
    if n_used:
        dense.combine(precision, 1.0, state[QQ], 0.0, state[QQ])
        for i in range(n_sites):
            precision[i, i] += noise[i] * system.mass[i] ** 2
        constant -= dense.invert(precision, used) / 2
        dense.apply_transposed(weighted, 0, precision, errors, 0)
        newest = dense.inner(precision, state[NEWEST])
        for i in range(n_sites):
            length += errors[0, i] * weighted[0, i]
    if not update:
        return constant, length, float(n_used), newest
    n_unseen = 0
    for i in range(n_sites):
        rows[_UNSEEN, i] = not used[0, i] or noise[i] > 0.0
        if rows[_UNSEEN, i]:
            rows[_LISTED, n_unseen] = i
            n_unseen += 1
    if n_used:
        dense.apply_transposed(weighted, 1, state[QX], weighted, 0)
        dense.apply_transposed(weighted, 2, state[QQ], weighted, 0)
        dense.combine(rows[:2], 1.0, rows[:2], 1.0, weighted[1:3])
        dense.multiply(gain, 1.0, precision, state[QX], False)
        dense.multiply(product, 1.0, state[QX].T, gain, True)
        dense.combine(state[XX], 1.0, state[XX], -1.0, product)
        if n_unseen:
            dense.multiply_rows(product, state[QQ], gain, rows, _LISTED, n_unseen)
            dense.combine(state[QX], 1.0, state[QX], -1.0, product)
            dense.multiply_rows(gain, state[QQ], precision, rows, _LISTED, n_unseen)
            dense.multiply_rows(product, gain, state[QQ], rows, _LISTED, n_unseen)
            dense.combine(gain, 1.0, state[QQ], -1.0, product)
            dense.symmetrise(state[QQ], gain)
    for i in range(n_sites):
        if not rows[_UNSEEN, i]:
            rows[Q, i] = system.mass[i] * row[i]
    links, spread = state[QX], state[QQ]
    for i in range(size):
        for j in range(0, size, lanes(rows)):
            store(links, i, j, entry(rows, _UNSEEN, i) * load(links, i, j))
            store(spread, i, j, entry(rows, _UNSEEN, i) * load(rows, _UNSEEN, j) * load(spread, i, j))
    return constant, length, float(n_used), newest


@leaf
def observe_partly(system: System, state: Array, bounds: Array, evidence: Array, factor: float, work: Array) -> float:
    """Return the log probability of the ``evidence`` (site, entry) where ``bounds`` is finite, and condition on it.

    This is assumed-density filtering: the cells are taken in turn, each leaving a Gaussian with the right two moments.
    ``factor`` scales the covariances.
    """
    rows = state[ROWS]
    links = work[0]
    log_chance = 0.0
    n_sites = len(bounds)
    for i in range(n_sites):
        if not is_finite(bounds[i]):
            continue
        variance = max(state[QQ, i, i], 1e-300)
        mass = system.mass[i]
        chance, move, share = weigh(evidence[i], rows[Q, i] / mass - bounds[i], np.sqrt(factor * variance) / mass)
        log_chance = log_chance + chance
        shift = -move * np.sqrt(factor / variance)
        lost = min(share, 1 - 1e-9) / variance
        for j in range(len(links)):
            links[0, j], links[1, j] = state[QQ, i, j], state[QX, i, j]
        for j in range(n_sites):
            rows[Q, j] -= shift * links[0, j]
            rows[_X, j] -= shift * links[1, j]
            for matrix, left, right in ((QQ, 0, 0), (QX, 0, 1), (XX, 1, 1)):
                own = state[matrix]
                weight = lost * links[left, j]
                for k in range(0, len(own), lanes(own)):
                    store(own, j, k, load(own, j, k) - weight * load(links, right, k))
    return log_chance


@leaf
def turn(system: System, t: int, state: Array, factor: float, work: Array) -> None:
    """Scale the state that has seen row ``t`` by ``factor``, and move x there, but for its newest noise."""
    rows = state[ROWS]
    mass = system.mass
    before = work[5]
    old = work[6]
    between = work[7]
    n_sites = len(mass)
    decay = system.decay[t - 1] if t else 1.0
    dense.combine(before, 1.0, state[_K], 0.0, state[_K])
    dense.combine(old[:4], 1.0, rows[:4], 0.0, rows[:4])
    dense.symmetrise(work[0], state[XX])  # or rounding errors would grow from step to step
    dense.combine(state[XX], factor * decay**2, work[0], 0.0, work[0])
    dense.combine(state[QX], factor * decay, state[QX], 0.0, state[QX])
    dense.combine(state[QQ], factor, state[QQ], 0.0, state[QQ])
    for i in range(n_sites):
        old[0, i] = rows[VALUE, i] = rows[Q, i] / mass[i]
        rows[_VARIANCE, i] = state[QQ, i, i] / mass[i] ** 2
    fill_covariance(state[_K], rows, VALUE, VALUE, system)
    fill_covariance(between, old, VALUE, 0, system)
    if system.strength != 0.0 and rows[_UNSEEN].sum() > 0.0:
        links = work[0]
        dense.combine(links, 1.0, state[QQ], 0.0, state[QQ])
        for i in range(n_sites):
            for j in range(n_sites if rows[_UNSEEN, i] else 0):
                links[i, j] /= mass[i] * mass[j]
        _average_covariance(state[_K], rows, rows, 1.0, links, system)
    if system.strength != 0.0 and rows[_VARIANCE].sum() + old[_VARIANCE].sum() > 0.0:
        _average_covariance(between, old, rows, 0.0, state[QQ], system)
    if t == 0:
        return
    pairs = (before, state[_K], between, work[0])
    weights = system.force_weights
    add_momentum_noise(state[NEWEST], 0.0, system.noise_x, system, t - 1, 1.0, system.noise_x, pairs)
    for i in range(n_sites):
        earlier = force_at(old[VALUE, i], weights, system.force_range, 0.0, weights)[0]
        later = force_at(rows[VALUE, i], weights, system.force_range, 0.0, weights)[0]
        kick = system.spread_x[t - 1] * system.interval[t - 1] / 2 * (system.alpha * earlier + later)
        rows[_X, i] = decay * rows[_X, i] - kick


@leaf
def _rescale(state: Array, factors: Array, power: float) -> None:
    """Multiply each site's q by its factor to this ``power`` in the covariances, or do nothing with no ``factors``."""
    for i in range(len(factors)):
        factor = factors[i] ** power
        for j in range(len(factors)):
            state[QX, i, j] *= factor
            state[QQ, i, j] *= factor
            state[QQ, j, i] *= factor


@leaf
def advance(
    system: System,
    t: int,
    state: Array,
    volatility: float,
    student_scale: float,
    inflow: Array,
    relative_sds: Array,
    pace: float,
    transport: Array,
    work: Array,
) -> None:
    """Give x its newest noise, and move q across step ``t``. ``transport`` (size, size) acts on q.

    The expected ``student_scale`` multiplies every noise but the common one. The ``relative_sds`` (site,) multiply the
    step of q, and are empty if there is one variable.
    """
    common = volatility * system.common[t]
    volatility = volatility * student_scale
    rows = state[ROWS]
    carry = system.carry[t]
    loading = system.load[t]
    weights = system.force_weights
    n_unseen = int(rows[_UNSEEN].sum())
    if pace != 0.0 and n_unseen:
        move = work[1]
        carry = 1.0
        dense.combine(move, pace, transport, 0.0, transport)
        for i in range(len(move)):
            move[i, i] += system.carry[t]
        dense.multiply_through(work[0], move, state[QX], rows, _LISTED, n_unseen)
        dense.combine(state[QX], 1.0, work[0], 0.0, work[0])
        dense.multiply_through(work[0], move, state[QQ], rows, _LISTED, n_unseen)
        dense.transpose(work[2], work[0])
        dense.multiply_through(state[QQ], move, work[2], rows, _LISTED, n_unseen)
    _rescale(state, relative_sds, -1.0)
    dense.symmetrise(work[0], state[QX])
    dense.combine(state[QQ], carry**2, state[QQ], 2 * carry * loading, work[0])
    dense.combine(state[QQ], 1.0, state[QQ], loading**2, state[XX])
    dense.combine(state[XX], 1.0, state[XX], volatility, state[NEWEST])
    dense.combine(state[QX], carry, state[QX], loading, state[XX])
    fill_value_noise(work[0], system, t, 1.0, state[_K], system.noise_y, system.noise_x)
    dense.combine(state[NEWEST], volatility * loading**2, state[NEWEST], volatility, work[0])
    newest, spread = state[NEWEST], state[QQ]
    for j in range(0, newest.size, lanes(newest)):
        store(newest, 0, j, load(newest, 0, j) - student_scale * common)
        store(spread, 0, j, load(spread, 0, j) + load(newest, 0, j) + common)
    _rescale(state, relative_sds, 1.0)
    for i in range(len(relative_sds)):
        for j in range(len(relative_sds)):
            newest[i, j] *= relative_sds[i] * relative_sds[j]
    for i in range(len(system.mass)):
        force = force_at(rows[VALUE, i], weights, system.force_range, 0.0, weights)[0]
        push = loading * rows[_X, i] - system.spread_y[t] * system.interval[t] ** 2 / 2 * force
        if len(relative_sds):
            push *= relative_sds[i]
        rows[Q, i] = system.carry[t] * rows[Q, i] + system.mass[i] * inflow[i] + push

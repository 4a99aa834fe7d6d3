"""A fit's warm start, on threads and with its progress shown."""

from collections.abc import Callable

from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.progress import stage
from hamst_pymc.runtime.threads import thread_mapper
from hamst_pymc.sampling.target import Target
from hamst_pymc.sampling.warm_start import WarmStart, warm_start


def prepared(
    target: Target, cores: int, given: Values | None = None, for_chains: bool = False,
    observer: Callable[[Target], None] | None = None,
) -> WarmStart:  # fmt: skip
    """Run `warm_start`. Any ``observer`` is called before each evaluation."""
    coordinates = target.coordinates
    expected = 150 + 3 * coordinates.n_leading + 2 * coordinates.n_time_invariant * coordinates.dense_curvature
    with thread_mapper(cores) as inner, thread_mapper(cores) as outer, stage("Finding the mode", expected) as advance:

        def report(amount: float) -> None:
            advance(amount)
            if observer:
                observer(target)

        target.on_evaluation = report
        # Some threads share out the evaluations that do not wait for one another, and others the blocks of each.
        target.mapper = map if target.design.exact else inner
        start = warm_start(target, outer, given, for_chains)
    target.mapper = map
    target.on_evaluation = None
    return start

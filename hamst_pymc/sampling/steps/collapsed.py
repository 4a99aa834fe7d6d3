"""The update of all parameters and gaps with the momentum integrated out."""

from typing import Any, ClassVar

import numpy as np
import pymc as pm

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.graph.pymc_internals import StepMethodState, claim_nuts_keywords, dataclass_state
from hamst_pymc.model.names import MISSING
from hamst_pymc.runtime.threads import one_blas_thread
from hamst_pymc.runtime.types import Array, Keywords, Seed, Tensors
from hamst_pymc.sampling.adaptation import Adaptation
from hamst_pymc.sampling.hmc import QUARTER_TURN
from hamst_pymc.sampling.steps.base import DesignStep, Statistics
from hamst_pymc.sampling.steps.points import Point, changed_start, usual_start
from hamst_pymc.sampling.target import Evaluation, Target
from hamst_pymc.sampling.warm_start import WarmStart, warm_start

_LONG_PATH = 3.0  # for the curved ridge between the nuggets and the fields
_ROUNDING = 1e-11  # a point this close to the last path's end is that end, whose density is known


def usual_path_length(design: BaseDesign) -> float:
    """Return how far a draw travels by default."""
    return _LONG_PATH if design.options.site_noise and not design.equations.latent else QUARTER_TURN


def count_trajectories(path_length: float) -> int:
    """Count the trajectories that a path is cut into."""
    return max(round(path_length / QUARTER_TURN), 1)


@dataclass_state
class CollapsedState(StepMethodState):
    """All that changes while a chain runs."""

    adaptation: Adaptation
    tune: bool
    divergences: int
    latest: Evaluation | None


class CollapsedStep(DesignStep):
    """Move every parameter and gap by Hamiltonian Monte Carlo on the Kalman filter's likelihood.

    It then redraws the momentum, so that any step may follow. A chain starts near the posterior's mode, but
    with any variables that ``initvals`` names at those values. If β and α² can swap roles, it jumps between both modes.

    Parameters
    ----------
    vars : list, optional
        The variables that PyMC counts as this step's. It moves all the others as well.
    model : pymc.Model, optional
        From `build_model`.
    target_accept : float, default 0.85
        The mean acceptance probability that tuning aims at.
    path_length : float, optional
        How far a draw travels, in posterior sds: 3 for a model with a nugget for each site, and otherwise 1.6.
        The path is cut into trajectories of about 1.6, and each is accepted or rejected.
    """

    name = "collapsed"
    also_moves = ("variance", "momentum")
    state_class = CollapsedState
    extra_trajectories = 0  # for each draw after the tuning
    alone = False  # whether it is sure that nothing else moves the point
    shown_stats: ClassVar[dict[str, tuple[str, str]]] = {
        "divergences": ("Divergences", ""),
        "step_size": ("Step size", ":0.2f"),
        "n_steps": ("Grad evals", ""),
    }
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "n_steps": (np.int64, []),
        "step_size": (np.float64, []),
        "energy": (np.float64, []),
        "lp": (np.float64, []),
        "diverging": (bool, []),
        "divergences": (np.int64, []),
        "cholesky_failed": (bool, []),
    }

    def __init__(
        self, vars: Any = None, *, target_accept: float = 0.85, path_length: float | None = None, **keywords: Any
    ) -> None:
        super().__init__(vars, **keywords)
        target_accept = self.with_bare_keywords({"target_accept": target_accept})["target_accept"]
        path_length = usual_path_length(self.design) if path_length is None else path_length
        if not (0 < target_accept < 1 and path_length > 0):
            raise ValueError("target_accept must lie between 0 and 1, and path_length must be positive.")
        self.target_accept = target_accept
        self.path_length = path_length
        model = pm.modelcontext(keywords.get("model"))
        self.usual_start = self.pymcs_start(model)
        self.shared = self.prepare()
        self.setup_chain(self.rng, self.default_tune_steps, 0)

    @classmethod
    def with_bare_keywords(cls, keywords: Keywords) -> Keywords:
        """Add to ``keywords`` a bare ``target_accept=`` of ``pm.sample``."""
        bare = claim_nuts_keywords()
        if unused := {name: value for name, value in bare.items() if name != "target_accept"}:
            raise TypeError(f"NUTS does not run on this model, so {unused} has no effect. Write collapsed={{...}}.")
        return keywords | bare

    def pymcs_start(self, model: pm.Model) -> Point | None:
        """Return the point from which a user's ``initvals`` would differ."""
        return usual_start(model)

    def prepare(self) -> tuple[Target, WarmStart]:
        """Return the density, and the warm start that all chains share."""
        target = Target(self.design)
        with one_blas_thread():
            return target, warm_start(target, for_chains=True)

    def setup_chain(self, rng: Seed, tune: int, draws: int) -> None:
        """Take the chain's generator, and forget the chain before."""
        super().setup_chain(rng, tune, draws)
        self.target, self.start = self.shared
        self.n_trajectories = count_trajectories(self.path_length)
        n_tune = tune * self.n_trajectories
        self.adaptation = Adaptation(
            self.start.metric, self.target.size**-0.25, self.target_accept, n_tune, self.start.mode_jump
        )
        self.tune = tune > 0
        self.divergences = 0
        self.latest: Evaluation | None = None

    def update(self, point: Point) -> tuple[Tensors, Statistics]:
        """Return the new parameters, gaps and momentum, and the statistics."""
        evaluation = self._first_evaluation(point) if self.latest is None and self.tune else self._evaluation_at(point)
        reports = []
        duration = self.path_length / self.n_trajectories
        for _ in range(self.n_trajectories + (0 if self.tune else self.extra_trajectories)):
            evaluation, report = self.adaptation.move(self.target, evaluation, duration, self.rng, self.tune)
            reports.append(report)
        rates, n_steps, _, diverged, failed, *_ = zip(*reports, strict=True)
        self.divergences += any(diverged) and not self.tune
        stats: Statistics = {"acceptance_rate": np.mean(rates), "n_steps": sum(n_steps), "energy": report.energy}
        stats |= {"lp": evaluation.log_density, "step_size": self.adaptation.step_size, "diverging": any(diverged)}
        stats |= {"cholesky_failed": any(failed), "divergences": self.divergences}
        self.latest = evaluation
        redraw = "x" in self.keys or self.design.has_trailing_cells
        drawn = self.redrawn(evaluation.p, evaluation.anomalies) if redraw else {}
        stats["cholesky_failed"] |= drawn is None
        return evaluation.unconstrained | (drawn or self.missing_cells(evaluation.p, evaluation.anomalies)), stats

    def _is_latest(self, point: Point, anomalies: Array | None) -> bool:
        if (latest := self.latest) is None:
            return False
        moves = [np.ravel(point[self.keys[name]]) - np.ravel(z) for name, z in latest.unconstrained.items()]
        if anomalies is not None:
            moves.append((anomalies - latest.anomalies)[self.design.gaps])
        return bool(np.abs(np.concatenate([[0.0], *moves])).max() < _ROUNDING)

    def _evaluation_at(self, point: Point) -> Evaluation:
        """Return the evaluation at ``point``, which is the last path's end unless another step has moved it."""
        if self.latest is not None and self.alone:
            return self.latest
        target = self.target
        p, anomalies = self.read(point) if target.cells.size else ({}, None)
        if self.latest is not None and self._is_latest(point, anomalies):
            return self.latest
        position = target.coordinates.pack({name: point[key] for name, key in self.keys.items()})
        return target.evaluate(position if anomalies is None else target.with_gaps(position, p, anomalies))

    def _is_typical(self, evaluation: Evaluation) -> bool:
        return bool(evaluation.log_density > self.start.state.log_density - 3 * self.target.coordinates.size - 20)

    def _first_evaluation(self, point: Point) -> Evaluation:
        """Start near the mode, and not at the priors' centre as PyMC would, but keep what the user has set."""
        given = {} if self.usual_start is None else changed_start(self.design, self.keys, point, self.usual_start)
        evaluation = self._dispersed_start(point, given)
        if given and not self._is_typical(evaluation):
            # This may be another mode's slope, which needs its own coordinates and whitening.
            self.target = Target(self.design)
            self.start = warm_start(self.target, given=given, for_chains=True)
            self.adaptation.metric, self.adaptation.mode_jump = self.start.metric, self.start.mode_jump
            evaluation = self._dispersed_start(point, given)
        return evaluation

    def _dispersed_start(self, point: Point, given: dict[str, Array]) -> Evaluation:
        """Draw from the Gaussian at the mode, with the ``given`` unconstrained values put in."""
        coordinates = self.target.coordinates
        white = self.rng.standard_normal(self.target.size)
        white[coordinates.size :] = 0.0
        for shrink in (1.0, 0.5, 0.1, 0.0):
            position = self.start.state.position + shrink * self.start.metric.push(white)
            values = coordinates.unconstrained(position) | given
            position[: coordinates.size] = coordinates.pack(values)
            if MISSING in given:
                evaluation = self._evaluation_at(point | {self.keys[name]: np.asarray(z) for name, z in values.items()})
            else:
                evaluation = self.target.evaluate(position)
            if self._is_typical(evaluation):
                break
        return evaluation

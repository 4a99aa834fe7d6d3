"""The update of all parameters and gaps with the momentum integrated out."""

from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import StepMethodState
from pymc.step_methods.state import dataclass_state
from rich.progress import TextColumn
from rich.table import Column

from hamst_pymc.model.build import MISSING
from hamst_pymc.model.equations import Values
from hamst_pymc.model.likelihood import whole_system
from hamst_pymc.numerics.compiled import Array, as_floats
from hamst_pymc.numerics.hmc import State, transition
from hamst_pymc.numerics.jumps import WINDOW, jump_gaps
from hamst_pymc.sampling.adaptation import Adaptation
from hamst_pymc.sampling.base import DesignStep, one_blas_thread
from hamst_pymc.sampling.points import Point
from hamst_pymc.sampling.target import Target
from hamst_pymc.sampling.warm_start import warm_start

PATH_LENGTH = 1.8  # a little over a quarter turn, after which a standard normal has forgotten its start
_ROUNDING = 1e-11  # a position this close to the last path's end is that end, whose gradient is known
_JUMPS_PER_ROW = 0.25  # so that the jumps of one sweep cost about as much as one gradient
_JUMP_SIZES = (0.3, 1.0)  # in sds of the anomalies


@dataclass_state
class CollapsedState(StepMethodState):
    """All that changes while a chain runs."""

    adaptation: Adaptation
    tune: bool
    divergences: int
    latest: State | None


class CollapsedStep(DesignStep):
    """Move every parameter and gap by Hamiltonian Monte Carlo on the Kalman filter's likelihood.

    The momentum is stale afterwards, so a step that redraws it from its conditional must come next.

    Parameters
    ----------
    vars : list, optional
        The variables that PyMC counts as this step's. It moves the conjugate variances as well.
    model : pymc.Model, optional
        From `build_model`.
    target_accept : float, default 0.87
        The mean acceptance probability that tuning aims at.
    path_length : float, default 1.8
        The mean length of a path, in posterior sds.
    """

    name = "collapsed"
    _state_class = CollapsedState
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {
        "acceptance_rate": (np.float64, []),
        "n_steps": (np.int64, []),
        "step_size": (np.float64, []),
        "energy": (np.float64, []),
        "lp": (np.float64, []),
        "diverging": (bool, []),
        "divergences": (np.int64, []),
        "cholesky_failed": (bool, []),
        "gap_jumps": (np.int64, []),
    }

    def __init__(
        self, vars: Any = None, *, target_accept: float = 0.87, path_length: float = PATH_LENGTH, **keywords: Any
    ) -> None:
        super().__init__(vars, **keywords)
        if not (0 < target_accept < 1 and path_length > 0):
            raise ValueError("target_accept must lie between 0 and 1, and path_length must be positive.")
        self.target, self.target_accept, self.path_length = Target(self.design), target_accept, path_length
        with one_blas_thread():
            self.start = warm_start(self.target)
        self.setup_chain(self.rng, self.default_tune_steps, 0)

    def setup_chain(self, rng: Any, tune: int, draws: int) -> None:
        """Take the chain's generator, and forget the chain before."""
        super().setup_chain(rng, tune, draws)
        self.adaptation = Adaptation(self.start.metric, self.target.size**-0.25, self.target_accept, tune)
        self.tune, self.divergences = tune > 0, 0
        self.latest: State | None = None

    def update(self, point: Point) -> tuple[dict[str, Any], dict[str, Any]]:
        """Return the new parameters and gaps, and the statistics."""
        target, adaptation = self.target, self.adaptation
        position, jumps = target.coordinates.pack({name: point[key] for name, key in self.keys.items()}), 0
        if target.size > len(position):
            p, anomalies = self.read(point)
            jumps = self._jump(p, anomalies, point["x"]) if "x" in point else 0
            position = np.concatenate([position, target.gap_normals(p, anomalies)])
        state = self.latest
        if state is None or not np.abs(position - state.position).max(initial=0.0) < _ROUNDING:
            state = target.state(position)
        if self.tune and adaptation.iteration == 0 and not self._is_typical(state):
            state = self._dispersed_start()
        state, report = transition(target, state, adaptation.metric, adaptation.step_size, self.path_length, self.rng)
        self.divergences += report.diverging and not self.tune
        stats = report._asdict() | {"lp": state.log_density, "step_size": adaptation.step_size}
        stats |= {"cholesky_failed": stats.pop("failed"), "divergences": self.divergences, "gap_jumps": jumps}
        if self.tune:
            adaptation.learn(state, report)
        self.latest, changes = state, target.coordinates.unconstrained(state.position)
        if MISSING in self.keys:
            p, anomalies = target.unpack(state.position)
            if "x" not in point:  # no momentum step follows
                drawn = self.design.with_trailing_cells(p, anomalies, self.rng)
                anomalies = drawn if np.isfinite(drawn).all() else anomalies
            changes |= self.missing_cells(p, anomalies)
        return changes, stats

    def _is_typical(self, state: State) -> bool:
        return bool(state.log_density > self.start.state.log_density - 3 * self.target.coordinates.size - 20)

    def _dispersed_start(self) -> State:
        """Draw from the Gaussian at the mode, in place of PyMC's start at the centre of the priors."""
        mode, white = self.start.state, self.rng.standard_normal(self.target.size)
        white[self.target.coordinates.size :] = 0.0
        for shrink in (1.0, 0.5, 0.1):
            state = self.target.state(mode.position + shrink * self.start.metric.push(white))
            if self._is_typical(state):
                return state
        return mode

    def _jump(self, p: Values, anomalies: Array, momentum: Array) -> int:
        """Let some gaps of ``anomalies`` jump, in place. A gap's value sets its covariance, so it can be bimodal."""
        cells, n_times = np.argwhere(self.design.gaps), len(anomalies)
        if not len(cells) or not p.get("sigma2"):
            return 0
        count = min(2 * len(cells), int(_JUMPS_PER_ROW * n_times) + 2)
        cells = cells[np.sort(self.rng.integers(len(cells), size=count))]
        moves = self.rng.choice(_JUMP_SIZES, count) * self.rng.standard_normal(count)
        noise = np.column_stack([moves, -self.rng.exponential(size=count)])
        system, last = whole_system(self.design, p), np.full(anomalies.shape[1], n_times - 1)
        return jump_gaps(system, anomalies, as_floats(momentum), last, int(self.rng.integers(WINDOW)), cells, noise)

    @staticmethod
    def _progressbar_config(n_chains: int = 1) -> tuple[list[Any], dict[str, list[int]]]:
        shown = {"divergences": ("Divergences", ""), "step_size": ("Step size", ":0.2f"), "n_steps": ("Grad evals", "")}
        columns = [
            TextColumn(f"{{task.fields[{name}]{form}}}", table_column=Column(title, ratio=1))
            for name, (title, form) in shown.items()
        ]
        return columns, {name: [0] * n_chains for name in shown}

    @staticmethod
    def _make_progressbar_update_functions() -> tuple[Any, ...]:
        def update(stats: dict[str, Any]) -> dict[str, Any]:
            shown = {name: stats[name] for name in ("divergences", "step_size", "n_steps")}
            return shown | {"failing": stats["divergences"] > 0}

        return (update,)

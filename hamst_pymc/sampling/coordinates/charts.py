"""Coordinates for the vectors whose prior depends on other parameters.

Each is partly non-centred: measured from its approximate conditional mean, in conditional sds, given those
parameters. That avoids a funnel whether the data say little about an entry or much. The likelihood of each entry
is taken to be exp(shift × entry - precision × entry² / 2). A chart changes how fast a sampler mixes, never
what it converges to.
"""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.names import Namespace
from hamst_pymc.model.priors.fields import Field, StudentScales, Visibility, neighbouring_modes
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.autodiff.functions import cholesky, recurrence, solve_lower
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.feedback import levels
from hamst_pymc.numerics.rotation import Rotation
from hamst_pymc.runtime.types import Array, Tensor

SMOOTH = "site mode correlation"  # what the fields over the sites share, if their geometry is learned
Probe = tuple[Values, Values]  # the inputs at a position, and the gradient in them of all but their own prior


class Chart:
    """Maps ``size`` roughly standard normal coordinates to the variable ``name``."""

    name: str
    size: int
    names = Namespace()  # of its measured variable, whose own names its methods take
    time_invariant = True  # or else it has an entry for each time
    n_leading = 0  # coordinates that are so correlated with the parameters that the metric must be dense in them

    @property
    def full_name(self) -> str:
        """What the whole model calls the variable."""
        return self.names.full(self.name)

    def unpack(self, p: Values, white: Tensor) -> tuple[Tensor, Tensor]:
        """Return the variable, and the log prior of ``white``."""
        raise NotImplementedError

    def pack(self, p: Values, unconstrained: Array) -> Array:
        """Undo ``unpack``, from PyMC's unconstrained value."""
        raise NotImplementedError

    def unconstrained(self, value: Array) -> Array:
        """Return PyMC's unconstrained value."""
        return value

    def retune(self, here: Probe, nearby: Sequence[Probe], anomalies: Array) -> None:
        """Fit the Gaussian likelihood to the gradients at one position and at some ``nearby`` ones."""
        raise NotImplementedError


class FieldChart(Chart):
    """The chart of a field whose modes are independent under their prior."""

    visibility: Visibility | None = None

    def __init__(self, field: Field, design: Design) -> None:
        self.field = field
        self.name = field.modes
        self.size = field.basis.shape[1]
        self.visibility = field.visibility
        self.guess = design.guess.get(field.name, np.zeros(len(field.basis))) @ field.basis
        self.precisions = np.full(self.size, len(design.values) * (0.25 if field.name in design.guess else 1.5))
        self.shifts = self.precisions * self.guess

    def _share(self, p: Values) -> Tensor:
        return self.visibility(p) if self.visibility else 1.0

    def _likelihood(self, p: Values) -> tuple[Tensor, Tensor]:
        """Return the precisions and the shifts of the modes' Gaussian likelihood."""
        share = self._share(p)
        return share * self.precisions, share * self.shifts

    def unpack(self, p: Values, white: Tensor) -> tuple[Tensor, Tensor]:
        """Return the modes, and the log prior of ``white``."""
        variances = self.field.variances(p)
        precisions, shifts = self._likelihood(p)
        sds = (precisions + 1 / variances) ** -0.5
        modes = sds * (sds * shifts + white)
        return modes, (modes**2 / variances + np.log(1 + precisions * variances) + LOG_TWO_PI).sum() / -2

    def pack(self, p: Values, unconstrained: Array) -> Array:
        """Undo ``unpack``."""
        precisions, shifts = self._likelihood(p)
        sds = (precisions + 1 / self.field.variances(p)) ** -0.5
        return unconstrained / sds - sds * shifts

    def retune(self, here: Probe, nearby: Sequence[Probe], anomalies: Array) -> None:
        """Fit the Gaussian likelihood."""
        others = np.array([p[self.name] for p, _ in nearby])
        self._measure(here[0][self.name], others, here, nearby, neighbouring_modes(self.size))

    def _measure(self, modes: Array, others: Array, here: Probe, nearby: Sequence[Probe], pool: Array) -> None:
        """Compare the gradients at ``modes`` and at the ``others``. They are noisy, so each ``pool`` gets one value."""
        slopes = here[1][self.name]
        moves = others - modes
        share = self._share(here[0])
        curvatures = (moves * np.array([slopes - d[self.name] for _, d in nearby])).sum(axis=0)
        curvatures, squares = (
            np.bincount(pool.ravel(), own.ravel())[pool] for own in (curvatures, (moves**2).sum(axis=0))
        )
        self.precisions = np.fmax(curvatures / squares / share, self.precisions / 30)
        self.shifts = self.precisions * modes + slopes / share


class CorrelatedFieldChart(FieldChart):
    """The chart of a field whose modes' prior covariance changes with a learned geometry."""

    def _roots(self, p: Values) -> tuple[Tensor, Tensor, Tensor]:
        """Return L and N, both lower triangular, and the whitened conditional mean.

        The prior's covariance is L Lᵀ, and L N⁻¹ is the Cholesky factor of the conditional one.
        """
        prior = cholesky(self.field.covariance(p, p[SMOOTH]))
        precisions, shifts = self._likelihood(p)
        reversed_root = prior[:, ::-1] * np.sqrt(precisions)[:, None]
        factor = cholesky(reversed_root.T @ reversed_root + np.eye(self.size))
        return prior, factor[::-1, ::-1].T, solve_lower(factor, (shifts @ prior)[::-1])[::-1]

    def unpack(self, p: Values, white: Tensor) -> tuple[Tensor, Tensor]:
        """Return the modes, and the log prior of ``white``."""
        prior, factor, centre = self._roots(p)
        normals = solve_lower(factor, centre + white)
        return prior @ normals, (normals**2 + LOG_TWO_PI).sum() / -2 - np.log(np.diag(factor)).sum()

    def pack(self, p: Values, unconstrained: Array) -> Array:
        """Undo ``unpack``."""
        prior, factor, centre = self._roots(p)
        return factor @ solve_lower(prior, unconstrained) - centre


class ScaleChart(Chart):
    """The chart of the Student-t scales, taken in order so that each allows for the persistence of those before.

    The coordinates are rotated to put first the patterns that the variances and the volatility can mimic.
    """

    time_invariant = False

    def __init__(self, student_scales: StudentScales, design: BaseDesign) -> None:
        self.name, self.size = student_scales.name, student_scales.size
        self.counts = np.append((~design.missing | design.indirect)[1:].sum(axis=1), 0.0)
        self.precisions = 0.3 * self.counts
        self.shifts = np.zeros(self.size)
        self.process = design.process
        self.harmonics = max(
            (own.design.mean.harmonics_at(design.positions)[:, :2] for own in design.members), key=np.size
        )
        self.n_leading = min(4 + self.harmonics.shape[1], self.size)
        self._rotation = Rotation()

    def unpack(self, p: Values, white: Tensor) -> tuple[Tensor, Tensor]:
        """Return the Student-t scales, and the log prior of ``white``."""
        white = self._rotation.undo(white)
        dof, memory, gain = StudentScales.law(p)
        half = dof / 2
        totals = self.precisions + dof / 2
        alone = self.shifts / totals + white / np.sqrt(totals)
        couplings = self.precisions / totals
        logs = alone - couplings * recurrence(memory * (1 - gain * couplings), memory * gain * alone)
        student_scales = np.exp(logs)
        constant = self.size * (half * np.log(half) - gammaln(half))
        return student_scales, constant - (half * (logs + 1 / student_scales) + np.log(totals) / 2).sum()

    def pack(self, p: Values, unconstrained: Array) -> Array:
        """Undo ``unpack``."""
        dof, memory, gain = StudentScales.law(p)
        totals = self.precisions + dof / 2
        persistence = recurrence(memory, memory * gain * unconstrained)
        return self._rotation.apply(
            (totals * unconstrained - self.shifts + self.precisions * persistence) / np.sqrt(totals)
        )

    def unconstrained(self, value: Array) -> Array:
        """Return the scales' logs, which are what PyMC holds."""
        return np.log(value)

    def retune(self, here: Probe, nearby: Sequence[Probe], anomalies: Array) -> None:
        """Fit the Gaussian likelihood, whose precision grows with the values seen, and the rotation."""
        volatility = here[0]["log_scale_path"]
        slopes = here[1]["log_scale_path"]
        law = StudentScales.law(here[0])
        moves = np.array([q["log_scale_path"] - volatility for q, _ in nearby])
        curvature = (moves * np.array([slopes - d["log_scale_path"] for _, d in nearby])).sum()
        self.precisions = np.clip(np.nan_to_num(curvature / (self.counts * moves**2).sum()), 0.1, 0.6) * self.counts
        self.shifts = self.precisions * volatility + slopes
        level = levels(self.process.feedback(here[0]), anomalies).mean(axis=1)
        totals = self.precisions + law.dof / 2
        columns = []
        kept = 1 - self.precisions / totals
        for pattern in [1.0, volatility, level, level**2, *self.harmonics.T][: self.n_leading]:
            # A scale also acts through its persistence, so the pattern's pull on it is summed back from the end.
            pulls = self.precisions * pattern
            rates = law.memory * (1 - law.gain * (1 - kept))
            later = recurrence(rates[::-1], (kept * pulls)[::-1])[::-1]
            columns.append((pulls + law.memory * law.gain * later) / np.sqrt(totals))
        self._rotation = Rotation.onto(np.array(columns))

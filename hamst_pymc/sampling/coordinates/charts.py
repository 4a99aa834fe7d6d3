"""Coordinates for the vectors whose prior depends on other parameters.

Each is partly non-centred: measured from its approximate conditional mean, in conditional sds, given those
parameters. That avoids a funnel whether the data say little about an entry or much. The likelihood of each entry
is taken to be exp(shift × entry - precision × entry² / 2). A chart changes how fast a sampler mixes, never
what it converges to.
"""

import math
from typing import Any

import numpy as np
from scipy.linalg import lapack
from scipy.special import digamma

from hamst_pymc.model.design import Design
from hamst_pymc.model.priors.fields import Field, Shocks, neighbouring_modes
from hamst_pymc.model.process.equations import SMOOTH, Slopes, Values
from hamst_pymc.numerics.kernels.compiled import Array, as_floats, run
from hamst_pymc.numerics.kernels.dense import LOG_TWO_PI
from hamst_pymc.numerics.kernels.shocks import echoes, pull_echoes, shocks_from_normals

Probe = tuple[Values, Slopes]  # the inputs at a position, and the likelihood's gradient in them


class Chart:
    """Maps ``size`` roughly standard normal coordinates to the variable ``name``."""

    name: str
    size: int
    lasting = True  # or else it has an entry for each time
    follows_the_mean = False  # whether it reads the regression's parameters, and the earlier charts' values
    n_leading = 0  # coordinates that are so correlated with the parameters that the metric must be dense in them

    def unpack(self, p: Values, white: Array) -> tuple[Array, float, Any]:
        """Return the variable, the log prior of ``white``, and what ``pull`` needs."""
        raise NotImplementedError

    def pull(self, p: Values, white: Array, tape: Any, d: Slopes) -> Array:
        """Return the posterior's gradient in ``white``, and add that in the parameters to the likelihood's ``d``."""
        raise NotImplementedError

    def pack(self, p: Values, unconstrained: Array) -> Array:
        """Undo ``unpack``, from PyMC's unconstrained value."""
        raise NotImplementedError

    def unconstrained(self, value: Array) -> Array:
        """Return PyMC's unconstrained value."""
        return value

    def slope(self, value: Array) -> Array | float:
        """Return the variable's derivative in PyMC's unconstrained value."""
        return 1.0

    def retune(self, here: Probe, nearby: list[Probe], anomalies: Array) -> None:
        """Fit the Gaussian likelihood to the gradients at one position and at some ``nearby`` ones."""
        raise NotImplementedError


class FieldChart(Chart):
    """For modes that are independent under their prior."""

    def __init__(self, field: Field, design: Design) -> None:
        self.field, self.name, self.size = field, field.modes, field.basis.shape[1]
        self.guess = design.guess.get(field.name, np.zeros(len(field.basis))) @ field.basis
        self.precisions = np.full(self.size, len(design.values) * (0.25 if field.name in design.guess else 1.5))
        self.shifts = self.precisions * self.guess

    def _shifts(self, p: Values) -> Array:
        return self.shifts

    def unpack(self, p: Values, white: Array) -> tuple[Array, float, Any]:
        """Return the modes, the log prior of ``white``, and what ``pull`` needs."""
        variances, shifts = self.field.variances(p), self._shifts(p)
        sds = (self.precisions + 1 / variances) ** -0.5
        modes = sds * (sds * shifts + white)
        density = -(modes * modes / variances + np.log(variances / sds**2) + LOG_TWO_PI).sum() / 2
        return modes, density, (sds, variances, shifts)

    def pull(self, p: Values, white: Array, tape: Any, d: Slopes) -> Array:
        """Return the gradient in ``white``, and add that in the field's sds to ``d``."""
        (sds, variances, shifts), modes = tape, p[self.name]
        d_modes = d[self.name] - modes / variances
        d_sds = d_modes * (2 * sds * shifts + white) + 1 / sds
        d_variances = (modes * modes - variances + d_sds * sds**3) / (2 * variances**2)
        self.field.pull_variances(p, variances, d_variances, d)
        return d_modes * sds

    def pack(self, p: Values, unconstrained: Array) -> Array:
        """Undo ``unpack``."""
        sds = (self.precisions + 1 / self.field.variances(p)) ** -0.5
        return unconstrained / sds - sds * self._shifts(p)

    def retune(self, here: Probe, nearby: list[Probe], anomalies: Array) -> None:
        """Fit the Gaussian likelihood."""
        others = np.array([p[self.name] for p, _ in nearby])
        self._measure(here[0][self.name], others, here, nearby, neighbouring_modes(self.size))

    def _measure(self, modes: Array, others: Array, here: Probe, nearby: list[Probe], pool: Array) -> None:
        """Compare the gradients at ``modes`` and at the ``others``. They are noisy, so each ``pool`` gets one value."""
        slopes, moves = here[1][self.name], others - modes
        bends = (moves * np.array([slopes - d[self.name] for _, d in nearby])).sum(axis=0)
        bends, squares = (np.bincount(pool.ravel(), own.ravel())[pool] for own in (bends, (moves**2).sum(axis=0)))
        self.precisions = np.fmax(bends / squares, self.precisions / 30)
        self.shifts = self.precisions * modes + slopes


def _inverse_root(matrix: Array) -> Array:
    """Return the inverse of a matrix's lower Cholesky factor, or NaN."""
    factor, failed = lapack.dpotrf(matrix, lower=True)
    return matrix * np.nan if failed else lapack.dtrtri(factor, lower=True)[0]


class CorrelatedFieldChart(FieldChart):
    """For modes whose prior covariance changes with a learned geometry."""

    def __init__(self, field: Field, design: Design) -> None:
        super().__init__(field, design)
        self._lower = np.tril(np.ones((self.size, self.size))) - np.eye(self.size) / 2

    def _roots(self, p: Values) -> tuple[Array, Array, float]:
        """Return the prior's precision, a root R of the conditional covariance RᵀR, and their log determinants."""
        whitener = _inverse_root(self.field.covariance(p, p[SMOOTH]))
        precision = whitener.T @ whitener
        root = _inverse_root(precision + np.diag(self.precisions))
        return precision, root, np.log(whitener.diagonal() * root.diagonal()).sum()

    def unpack(self, p: Values, white: Array) -> tuple[Array, float, Any]:
        """Return the modes, the log prior of ``white``, and what ``pull`` needs."""
        precision, root, log_dets = self._roots(p)
        centre = root @ self.shifts
        modes = (centre + white) @ root
        pulls = precision @ modes
        return modes, log_dets - (modes @ pulls + self.size * LOG_TWO_PI) / 2, (precision, root, centre, pulls)

    def pull(self, p: Values, white: Array, tape: Any, d: Slopes) -> Array:
        """Return the gradient in ``white``, and add that in the field's sds and correlation to ``d``."""
        precision, root, centre, pulls = tape
        d_white, carried = root @ (d[self.name] - pulls), root @ precision
        inner = white[:, None] * d_white * self._lower + d_white[:, None] * centre
        twice = carried.T @ ((inner + inner.T) @ carried + carried) + pulls[:, None] * pulls - precision
        smooth, rough = self.field.sds
        d[smooth] += p[smooth] * np.vdot(twice, p[SMOOTH])
        d[rough] += p[rough] * twice.trace()
        d[SMOOTH] += p[smooth] ** 2 / 2 * twice
        return d_white

    def pack(self, p: Values, unconstrained: Array) -> Array:
        """Undo ``unpack``."""
        root = self._roots(p)[1]
        return lapack.dtrtrs(root, unconstrained, lower=True, trans=1)[0] - root @ self.shifts


class ShockChart(Chart):
    """For the shocks, taken in order so that each allows for the echo of those before.

    The coordinates are rotated to put first the patterns that the variances and the volatility can mimic.
    """

    lasting = False

    def __init__(self, shocks: Shocks, design: Design) -> None:
        self.name, self.size = shocks.name, shocks.size
        self.counts = np.append((~design.missing[1:]).sum(axis=1), 0.0)
        self.precisions, self.shifts = 0.3 * self.counts, np.zeros(self.size)
        self.waves = design.mean.waves_at(design.positions)[:, :2]
        self.n_leading = min(4 + self.waves.shape[1], self.size)
        self._reflectors = lapack.dgeqrf(np.eye(self.size, self.n_leading))[:2]

    def _rotated(self, vector: Array, direction: str) -> Array:
        return lapack.dormqr("L", direction, *self._reflectors, vector[:, None], 1)[0][:, 0]

    def unpack(self, p: Values, white: Array) -> tuple[Array, float, Any]:
        """Return the shocks, the log prior of ``white``, and what ``pull`` needs."""
        law, normals = Shocks.law(p), as_floats(self._rotated(white, "N"))
        logs, echo = run(shocks_from_normals, normals, self.shifts, self.precisions, law)
        half, shocks = np.float64(law.dof / 2), np.exp(logs)
        density = self.size * (half * np.log(half) - math.lgamma(half)) if 0 < half < 1e300 else np.nan
        density -= half * (logs + 1 / shocks).sum() + np.log(self.precisions + half).sum() / 2
        return shocks, density, (normals, logs, echo)

    def pull(self, p: Values, white: Array, tape: Any, d: Slopes) -> Array:
        """Return the gradient in ``white``, and add that in the shocks' law to ``d``."""
        (normals, logs, echo), law, shocks = tape, Shocks.law(p), p[self.name]
        half, totals = np.float64(law.dof / 2), self.precisions + law.dof / 2
        d_logs, d_echo = d[self.name] * shocks + half * (1 / shocks - 1), np.zeros(self.size)
        run(pull_echoes, d_logs, d_echo, -self.precisions / totals, law.memory, law.gain)
        Shocks.pull_echo(law, logs, echo, d_echo, d)
        d_half = self.size * (np.log(half) + 1 - digamma(half)) - (logs + 1 / shocks + 0.5 / totals).sum()
        d["dof"] += (d_half + d_logs @ ((normals / (2 * np.sqrt(totals)) - logs) / totals)) / 2
        return self._rotated(d_logs / np.sqrt(totals), "T")

    def pack(self, p: Values, unconstrained: Array) -> Array:
        """Undo ``unpack``."""
        law, logs = Shocks.law(p), as_floats(unconstrained)
        totals, echo = self.precisions + law.dof / 2, run(echoes, logs, law.memory, law.gain)
        return self._rotated((totals * logs - self.shifts + self.precisions * echo) / np.sqrt(totals), "T")

    def unconstrained(self, value: Array) -> Array:
        """Return the logs."""
        return np.log(value)

    def slope(self, value: Array) -> Array | float:
        """Return the shocks' derivative in their logs."""
        return value

    def retune(self, here: Probe, nearby: list[Probe], anomalies: Array) -> None:
        """Fit the Gaussian likelihood, whose precision grows with the values seen, and the rotation."""
        heat, slopes, law = here[0]["shock_heat"], here[1]["shock_heat"], here[0]["shock_law"]
        moves = np.array([q["shock_heat"] - heat for q, _ in nearby])
        bend = (moves * np.array([slopes - d["shock_heat"] for _, d in nearby])).sum()
        self.precisions = np.clip(np.nan_to_num(bend / (self.counts * moves**2).sum()), 0.1, 0.6) * self.counts
        self.shifts = self.precisions * heat + slopes
        level, totals = (
            np.tanh(anomalies.mean(axis=1) + here[0].get("level_offset", 0.0)),
            self.precisions + law.dof / 2,
        )
        columns = []
        for pattern in [1.0, heat, level, level**2, *self.waves.T][: self.n_leading]:
            d_logs, d_echo = self.precisions * pattern, self.precisions * pattern
            run(pull_echoes, d_logs, d_echo, -self.precisions / totals, law.memory, law.gain)
            columns.append(d_logs / np.sqrt(totals))
        self._reflectors = lapack.dgeqrf(np.column_stack(columns))[:2]

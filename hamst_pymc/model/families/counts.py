"""What the families of counts share. A count that was published as "<5" is censored: it is at most 4."""

from abc import abstractmethod
from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING, ClassVar, Self

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from scipy.special import ndtri, softmax

from hamst_pymc.data.panel import Panel, sides
from hamst_pymc.model.families.base import Family, refuse_cells
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.values.transforms import Transform
from hamst_pymc.numerics.kernels.evidence import AT_MOST, COUNT
from hamst_pymc.runtime.types import Array, Keywords, Tensor

if TYPE_CHECKING:
    from hamst_pymc.model.options import Options

PRIOR_COUNT = 0.5  # added to a count before its log is taken
HIGHEST_LIMIT = 200  # a censored count's probability is a sum of so many terms
_SOFTENING = 2.0  # the same, for its ratio to the expected count
_IMPOSSIBLE = 1e3  # in log probability
_SIMULATED = 500  # counts among which one is ranked


def softened_log_ratio(counts: Array, expected: Array) -> Array:
    """Estimate the log of the factor (time, site) on ``expected`` counts: by a log, or linearly if they are small."""
    gain = 1 + _SOFTENING / np.maximum(expected.mean(axis=0), 1e-9)
    return gain * np.log((counts + _SOFTENING) / (expected + _SOFTENING))


class Counts(Family):
    """Counts whose log rate or log odds is z. A censored cell's reading and limit are the most that it can be."""

    discrete = True
    observed_name = "counts"
    newton_step = 1.5
    name: ClassVar[str]  # as it stands in a sentence
    wider_family: ClassVar[str | None] = None  # the value of family= that allows for more dispersion

    @abstractmethod
    def rates(self, z: Array) -> Array:
        """Return the count that is expected for each unit of exposure, or for each trial."""

    @abstractmethod
    def rough_field(self, pool: "Counts") -> Array:
        """Return a rough z for each count, shrunk toward that of a whole ``pool`` of counts."""

    @abstractmethod
    def overdispersed(self) -> "Counts":
        """Return the same data in the family that a plain regression would use. Its parameter is ``dispersion``."""

    @abstractmethod
    def _kernel(self, z: Tensor, p: Values) -> Tensor:
        """Return `log_kernel` as if no count were censored."""

    @abstractmethod
    def _constant(self) -> Array:
        """Return `log_constant` as if no count were censored."""

    @abstractmethod
    def _slope_and_weight(self, z: Array, p: Values) -> tuple[Array, Array]:
        """Return `slope_and_weight` as if no count were censored."""

    @abstractmethod
    def _overdispersion(self, p: Values) -> Array | float:
        """Return the g for which the variance is μ + g μ² at a mean μ."""

    @abstractmethod
    def _log_ratios(self, z: Array) -> Array:
        """Estimate how far the counts' own field (time, site) lies from ``z``."""

    @abstractmethod
    def _distribution(self, z: pt.TensorVariable, p: Values) -> tuple[type[pm.Discrete], Keywords]:
        """Return PyMC's distribution and its parameters."""

    @classmethod
    def check(cls, options: "Options") -> None:
        """Refuse the options that act on measurements."""
        for name in ("transform", "censored_below", "censored_above", "screen"):
            if getattr(options, name) is not None and getattr(options, name) is not False:
                raise ValueError(f"family={options.family!r} models the counts as they are. Leave out {name}=.")

    @classmethod
    def of(cls, panel: Panel, sizes: Array | None, transform: Transform) -> Self:
        """Check the counts against their ``sizes``, which are 1 by default."""
        values = panel.values
        sizes = np.ones(values.shape) if sizes is None else sizes
        beyond = sides(panel)
        stated = np.full(values.shape, np.nan) if panel.limits is None else np.where(beyond, panel.limits, np.nan)
        no_count = (values < 0) | (values % 1 > 0)
        refuse_cells(panel, no_count, "the value {:g}, which is no count", "Correct it, or leave out family=.", values)
        remedy = f"A count can be censored only below a limit from 1 to {HIGHEST_LIMIT}, as in <5. Make it a gap."
        unusable = (beyond < 0) | (stated <= 0) | (stated > HIGHEST_LIMIT)
        refuse_cells(panel, unusable, "a count that is censored at {:g}", remedy, stated)
        impossible = (sizes < 0) | ((sizes == 0) & (values > 0))
        fault = f"the count {{:g}} with {cls.size_option} {{:g}}"
        refuse_cells(panel, impossible, fault, "Correct one of them.", values, sizes)
        limits = np.ceil(stated) - 1
        return cls(np.where(beyond, limits, values), limits, beyond, sizes)

    @property
    def measured(self) -> Array:
        """No cell, since a count never reveals z."""
        return np.full(self.sides.shape, np.nan)

    @property
    def truncation(self) -> Array:
        """No side, since any z can give any count."""
        return np.zeros(self.sides.shape)

    @property
    def indirect(self) -> Array:
        """The cells whose count says something."""
        return np.isfinite(self.readings) & (self.sizes > 0)

    @property
    def anchors(self) -> Array:
        """Zero, so that the kernels see z itself."""
        return np.where(self.indirect, 0.0, np.nan)

    @property
    def rough_counts(self) -> Array:
        """The counts, with the middle of its range in a censored cell."""
        return np.where(self.sides, self.readings / 2, self.readings)

    def _possibilities(self, z: Tensor, p: Values) -> Iterator[tuple[Self, Tensor]]:
        """Yield each count that the censored cells could have, with its log probability at their ``z`` (cell,)."""
        censored = self.at(self.sides != 0)
        for count in range(int(censored.limits.max()) + 1):
            own = replace(censored, readings=np.minimum(count, censored.limits))
            yield own, own._kernel(z, p) + (own._constant() - _IMPOSSIBLE * (count > censored.limits))

    def log_kernel(self, z: Tensor, p: Values) -> Tensor:
        """Return each count's term, and a censored one's whole log probability."""
        terms = self._kernel(z, p)
        censored = self.sides != 0
        if censored.any():
            total, *others = (log_chance for _, log_chance in self._possibilities(z[censored], p))
            for log_chance in others:
                total = np.logaddexp(total, log_chance)
            terms[censored] = total
        return terms

    def log_constant(self) -> Array:
        """Return each count's constant, and zero for a censored one."""
        return np.where(self.sides, 0.0, self._constant())

    def slope_and_weight(self, z: Array, p: Values) -> tuple[Array, Array]:
        """Return them for each count. A censored one's follow from those of the counts that it could be."""
        slopes, weights = self._slope_and_weight(z, p)
        censored = self.sides != 0
        if censored.any():
            possible, log_chances = zip(*self._possibilities(z[censored], p), strict=True)
            chances = softmax(log_chances, axis=0)
            own_slopes, own_weights = np.swapaxes([own._slope_and_weight(z[censored], p) for own in possible], 0, 1)
            slopes[censored] = (chances * own_slopes).sum(axis=0)
            weights[censored] = (chances * (own_weights - (own_slopes - slopes[censored]) ** 2)).sum(axis=0).clip(0)
        return np.where(self.indirect, slopes, 0.0), np.where(self.indirect, weights, 0.0)

    def expansion_points(self, stand_ins: Array) -> Array:
        """Begin at the ``stand_ins``."""
        return stand_ins

    def register(self, name: str, z: pt.TensorVariable, p: Values) -> None:
        """Add the counts."""
        kind, parameters = self._distribution(z, p)
        if self.sides.any():
            lower = np.where(self.sides, self.limits, -1).astype(int)
            pm.Censored(name, kind.dist(**parameters), lower, None, observed=self.readings.astype(int))
        else:
            kind(name, **parameters, observed=self.readings)

    def _evidence(self, p: Values) -> tuple[Array | float, ...]:
        return np.where(self.sides, AT_MOST, COUNT), self.readings, self.sizes, self._overdispersion(p)

    def stand_ins(self) -> Array:
        """Return a rough z for each count."""
        return self.rough_field(self)

    def field_scale(self, departures: Array, sd: float) -> float:
        """Allow for the stand-ins' shrinkage, which is the stronger the less a count says."""
        weight = self._information(np.nan_to_num(self.stand_ins())) * self.indirect
        return max(sd, (1 + weight.mean()) ** -0.5)

    @abstractmethod
    def _information(self, z: Array) -> Array:
        """Return the most that a count can say about its ``z``, as a precision."""

    def departures(self, stand_ins: Array, mean: Array, n_fitted: int) -> Array:
        """Compare the counts with those that the ``mean`` expects."""
        found = self._log_ratios(mean)
        fitted = found[:n_fitted]  # over which they average zero, but for the bias of a log
        return found - np.nansum(fitted, axis=0) / np.isfinite(fitted).sum(axis=0).clip(1)

    def predict(self, z: Array, p: Values, rng: np.random.Generator, as_reported: bool) -> dict[str, Array]:
        """Draw the counts ``y`` (draw, ...), and give their ``rate``. A censored one keeps within its limit."""
        counts = self.draw(z, p, rng)
        censored = self.sides != 0
        for index in range(len(z) if censored.any() and not as_reported else 0):
            own = {name: np.ravel(values[index])[0] for name, values in p.items()}
            log_chances = np.array([log_chance for _, log_chance in self._possibilities(z[index][censored], own)])
            counts[index][censored] = (log_chances + rng.gumbel(size=log_chances.shape)).argmax(axis=0)
        return {"y": counts, "rate": self.rates(z)}

    def replicated(self, z: Array, p: Values, limits: Array, rng: np.random.Generator) -> Self:
        """Return new counts."""
        drawn = np.where(np.isnan(self.readings), np.nan, self.draw(z, p, rng))
        censored = drawn < limits[0]
        highest = np.where(censored, np.ceil(limits[0]) - 1, np.nan)
        return replace(self, readings=np.fmax(drawn, highest), limits=highest, sides=1.0 * censored)

    def residuals(self, means: Array, sds: Array, p: Values, rng: np.random.Generator) -> Array:
        """Return the normal score of each count's rank among simulated ones, with ties broken at random."""
        ranks = np.empty(means.shape)
        for row, own in enumerate(map(self.at, range(len(means)))):
            drawn = own.draw(rng.normal(means[row], sds[row], (_SIMULATED, means.shape[1])), p, rng)
            drawn = np.fmax(drawn, own.limits)
            ties = (drawn == own.readings).sum(axis=0) + 1
            ranks[row] = (drawn < own.readings).sum(axis=0) + ties * rng.random(len(ties))
        return np.where(self.indirect, ndtri(ranks / (_SIMULATED + 1)), np.nan)

    def title(self) -> str:
        """Name the family."""
        return f" for {self.name} counts"

    def remedy(self, options: "Options") -> str:
        """Point to a wider family, or else to what none of these has."""
        if self.wider_family:
            return f"The counts may be too overdispersed for a log-normal rate; try family={self.wider_family!r}"
        return (
            "Try transform='sqrt' and no family if the counts are large. If some zeros mean that nothing could be "
            "counted, which no family here allows for, make them gaps"
        )

    def attributes(self, cells: Panel, options: "Options") -> dict[str, Keywords]:
        """Name the counts and their rate."""
        rate = {"long_name": f"expected {cells.name} per {self._each(options)}", "units": ""}
        return {"y": {"long_name": cells.name, "units": cells.units}, "rate": rate}

    @abstractmethod
    def _each(self, options: "Options") -> str:
        """Name what a rate is counted for."""

"""What a family declares. A family says how the data arise from the Gaussian field, which is called z here."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, ClassVar, Self

import numpy as np
import pytensor.tensor as pt

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.priors.distributions import Prior
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.values.transforms import Transform
from hamst_pymc.numerics.kernels.evidence import EVIDENCE_SIZE
from hamst_pymc.runtime.types import Array, Keywords, Tensor

if TYPE_CHECKING:
    from hamst_pymc.model.options import Options

SIZE_OPTIONS = ("exposure", "trials", "error")
_BY_CELL = ("readings", "limits", "sides", "sizes")


@dataclass(frozen=True, eq=False)
class Family(ABC):
    """The data of some cells, with their likelihood. Arrays are (time, site), or whatever `at` has selected.

    A cell is a gap, or its z is ``exact``, or it is ``partial``. A partial cell is an unknown of the sampler, like a
    gap. Either its z is ``truncated`` at a bound, or it is seen only ``indirect``-ly, through a likelihood.
    """

    readings: Tensor  # counts or transformed values, with its limit in a censored cell, and NaN in a gap
    limits: Array  # the same in a censored cell, and NaN in any other
    sides: Array  # 1 where the value is at most its limit, -1 where it is at least that, and 0 elsewhere
    sizes: Array  # exposures, trials or known sds
    transform: Transform = None

    size_option: ClassVar[str]  # the keyword that gives the sizes
    discrete: ClassVar[bool] = False  # whether the data are counts, which have probabilities and never reveal z
    parameters: ClassVar[dict[str, Prior]] = {}  # its own, with their default priors
    observed_name: ClassVar[str] = "readings"  # of the indirect cells' variable in the PyMC model
    has_own_nugget: ClassVar[bool] = False  # whether a parameter of its own sets how far each cell strays alone
    rival: ClassVar[str] = "pooled AR(1)"  # the simplest model that a fit must predict as well as
    newton_step: ClassVar[float] = 0.0  # the most that `expansion_points` may move at once; zero if they need not

    @classmethod
    def check(cls, options: "Options") -> None:
        """Raise if one of the ``options`` does not suit this family."""
        return

    @classmethod
    @abstractmethod
    def of(cls, panel: Panel, sizes: Array | None, transform: Transform) -> "Family":
        """Read a ``panel`` with any ``sizes`` (time, site), or raise an error that names an impossible cell."""

    def at(self, cells: Any) -> Self:
        """Select some cells."""
        return replace(self, **{name: getattr(self, name)[cells] for name in _BY_CELL})

    def beside(self, other: "Family") -> Self:
        """Add the sites of an ``other`` panel."""
        joined: Keywords = {name: np.hstack([getattr(self, name), getattr(other, name)]) for name in _BY_CELL}
        return replace(self, **joined)

    def reading(self, readings: Tensor) -> Self:
        """Return the same cells with other ``readings``, which may be traced."""
        return replace(self, readings=readings)

    def without(self, cells: Array) -> Self:
        """Turn the readings in some ``cells``, which are not censored, into gaps."""
        return replace(self, readings=np.where(cells, np.nan, self.readings))

    @property
    @abstractmethod
    def measured(self) -> Array:
        """The readings that measure z, with or without an error, and NaN in any other cell."""

    @property
    @abstractmethod
    def truncation(self) -> Array:
        """The ``sides`` of the cells whose z itself lies beyond the limit, and 0 in any other."""

    @property
    @abstractmethod
    def indirect(self) -> Array:
        """The cells that have a likelihood."""

    @property
    @abstractmethod
    def anchors(self) -> Array:
        """The z from which the filter measures each partial cell, and NaN in any other."""

    @property
    def exact(self) -> Array:
        """The z of each cell where it is known, and NaN in any other."""
        return np.ascontiguousarray(np.where(self.indirect, np.nan, self.measured))

    @property
    def truncated(self) -> Array:
        """The cells whose z is known only to lie beyond a bound."""
        return self.truncation != 0

    @property
    def bounds(self) -> Array:
        """Those cells' bounds, and NaN in any other."""
        return np.where(self.truncated, self.limits, np.nan)

    @property
    def intervals(self) -> Array:
        """The least and the most (2, time, site) that z can be."""
        return np.array([np.where(self.truncation == side, self.limits, side * np.inf) for side in (-1, 1)])

    @property
    def partial(self) -> Array:
        """The cells that say something of z, but not its value."""
        return self.truncated | self.indirect

    @property
    def error_sds(self) -> Array:
        """The known sd of each ``measured`` cell about its z."""
        return np.zeros(self.sides.shape)

    # The likelihood of the indirect cells. ``p`` holds the family's parameters.

    def log_kernel(self, z: Tensor, p: Values) -> Tensor:
        """Return the part of each cell's log likelihood that depends on a plain or traced ``z`` or ``p``."""
        raise NotImplementedError

    def log_constant(self) -> Array:
        """Return the rest of each cell's log likelihood."""
        raise NotImplementedError

    def log_likelihood(self, z: Tensor, p: Values) -> Tensor:
        """Return each cell's whole log likelihood."""
        return self.log_kernel(z, p) + self.log_constant()

    def slope_and_weight(self, z: Array, p: Values) -> tuple[Array, Array]:
        """Return the log likelihood's slope in ``z``, and minus its curvature. Both are zero unless it is indirect."""
        raise NotImplementedError

    def expansion_points(self, stand_ins: Array) -> Array:
        """Return the z around which each partial cell's likelihood is first taken to be Gaussian."""
        return self.anchors

    def register(self, name: str, z: pt.TensorVariable, p: Values) -> None:
        """Add the cells to the current PyMC model, as an observed variable of this ``name``."""
        raise NotImplementedError

    def evidence(self, p: Values, scale: Array | float) -> Array | None:
        """Return any partial cells (time, site, entry) as `kernels/evidence.py` takes them, for z over ``scale``."""
        if not self.partial.any():
            return None
        entries = np.broadcast_arrays(*self._evidence(p), scale)
        assert len(entries) == EVIDENCE_SIZE
        return np.stack(entries, axis=-1).astype(float)

    @abstractmethod
    def _evidence(self, p: Values) -> tuple[Array | float, ...]:
        """Return each cell's kind of evidence, its count, its size and its overdispersion."""

    # Rough values, which set the scaling and the first guesses.

    @abstractmethod
    def stand_ins(self) -> Array:
        """Return the exact values of z, with a rough one in each partial cell."""

    def first_guesses(self) -> dict[str, float]:
        """Return rough values of the family's parameters, which are positive."""
        return {}

    def field_scale(self, departures: Array, sd: float) -> float:
        """Guess the sd of z about its mean, given the stand-ins' ``departures`` (time, site) and their ``sd``."""
        return sd

    def departures(self, stand_ins: Array, mean: Array, n_fitted: int) -> Array:
        """Estimate how far z lies from its ``mean`` (time, site). The first ``n_fitted`` times were fitted."""
        return stand_ins - mean

    # Draws and their checks.

    @abstractmethod
    def draw(self, z: Array, p: Values, rng: np.random.Generator) -> Array:
        """Draw data in the user's units, before any censoring. The sizes and ``p`` broadcast against ``z``."""

    @abstractmethod
    def predict(self, z: Array, p: Values, rng: np.random.Generator, as_reported: bool) -> dict[str, Array]:
        """Draw a prediction's variables for ``z`` (draw, ...): as new data if ``as_reported``, or else the truth."""

    @abstractmethod
    def field_of(self, predicted: Values) -> Array:
        """Return the z behind the variables that `predict` gave."""

    @abstractmethod
    def replicated(self, z: Array, p: Values, limits: Array, rng: np.random.Generator) -> Self:
        """Return new data for ``z`` with the same gaps, censored at ``limits`` (2, time, site) in the user's units."""

    @abstractmethod
    def residuals(self, means: Array, sds: Array, p: Values, rng: np.random.Generator) -> Array:
        """Return normal scores (time, site) of the data, if z is normal with these ``means`` and ``sds``."""

    # Words.

    @abstractmethod
    def title(self) -> str:
        """Return what follows a model's name in a fit's printout."""

    @abstractmethod
    def unit(self, values_unit: str) -> str:
        """Name the unit of z, given that of the user's values."""

    @abstractmethod
    def note(self) -> str:
        """Say how an effect on z is to be read."""

    @abstractmethod
    def remedy(self, options: "Options") -> str:
        """Say what to try if the panels that a fit simulates are unlike its data."""

    @abstractmethod
    def attributes(self, cells: Panel, options: "Options") -> dict[str, Keywords]:
        """Return the attributes of each variable that `predict` gives."""


def refuse_cells(panel: Panel, cells: Array, fault: str, remedy: str, *shown: Array) -> None:
    """Raise if there are any such ``cells``. The ``fault`` has a field for the first one's entry in each ``shown``."""
    if cells.any():
        row, column = np.argwhere(cells)[0]
        found = fault.format(*(own[row, column] for own in shown))
        raise ValueError(
            f"Site {panel.sites[column]} at {panel.times[row]} has {found} ({cells.sum()} cells). {remedy}"
        )

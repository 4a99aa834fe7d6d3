"""What one part of the model can declare. Each file in ``parts`` holds one, and overrides only what it needs."""

from collections.abc import Callable
from typing import ClassVar, NamedTuple

import numpy as np

from hamst_pymc.model.options import Options
from hamst_pymc.model.priors.distributions import Prior
from hamst_pymc.model.priors.fields import Latent, Visibility
from hamst_pymc.model.process.equations import Term, Values
from hamst_pymc.model.setting import Setting
from hamst_pymc.model.space.site_space import SiteSpace
from hamst_pymc.numerics.blocks import Series
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor, Tensors


class SiteField(NamedTuple):
    """A value at each site, shrunk toward a smooth surface. ``group`` names its two sds."""

    name: str
    group: str
    positive: bool = False
    visibility: Visibility | None = None


class Places(NamedTuple):
    """Places without data."""

    coords: Array  # (place, 2)
    axes: Array  # (place, axis), the covariates that count as distance
    series: Series  # the variable of each, and a number for its site that no other site has
    masses: Array | None = None  # (place,), if the user gave them

    def select(self, chosen: Array) -> "Places":
        """Keep some of the places."""
        series = Series(self.series.variables[chosen], self.series.places[chosen])
        return Places(
            self.coords[chosen], self.axes[chosen], series, None if self.masses is None else self.masses[chosen]
        )


class Expected(NamedTuple):
    """What is added to the mean, as far as the earlier rows tell."""

    next_step: Array  # (time, site), each row given all those before
    later: Array  # (horizon, time from the first asked for, site), given those up to so many steps before
    variance: Array  # the same, of what its error adds to a forecast's


class Part[Where: Setting]:
    """Priors, a contribution to the equations, and an extension in space and time.

    A ``Part[Frame]`` reads the data. A ``Part[Setting]`` reads only sites and times, so it serves a modeller's own
    process too.
    """

    switch: ClassVar[str | None] = None  # the option that turns it on
    units: ClassVar[dict[str, str]] = {}  # of its variables in the posterior
    couples_sites: ClassVar[bool] = False  # whether one site's value acts on the others' next step
    adds_to_mean: ClassVar[bool] = False  # if so, it has the last four methods

    def __init__(self, frame: Where) -> None:
        self.frame = frame
        self.options = frame.options

    @classmethod
    def wanted(cls, options: Options) -> bool:
        """Say whether a model with these options has the part."""
        return cls.switch is None or bool(getattr(options, cls.switch))

    def follow(self, earlier: list["Part"]) -> None:
        """Take note of the model's ``earlier`` parts, if this one builds on any."""

    def priors(self) -> dict[str, Prior | Array]:
        """Return each parameter's default prior, or the value at which it is held."""
        return {}

    def labels(self) -> dict[str, tuple[str, list[str]]]:
        """Return the dimension of each parameter that is a vector, and the names of its entries."""
        return {}

    def site_fields(self) -> list[SiteField]:
        """List the values that are learned for each site. They extend to new places by themselves."""
        return []

    def site_shapes(self) -> list[Array]:
        """List any maps (site,) that those values may follow, beside a smooth surface."""
        return []

    def latents(self, space: SiteSpace | None) -> list[Latent]:
        """List any other vectors whose prior depends on the parameters. They may use the site fields' ``space``."""
        return []

    def constants(self) -> dict[str, Array]:
        """Return inputs that the data and options determine."""
        return {}

    def terms(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """Add to, or change, the earlier parts' ``terms`` of the noises' covariances."""
        return terms

    @property
    def needs(self) -> tuple[str, ...]:
        """The parameters that ``inputs`` reads."""
        return ()

    def inputs(self, p: Values, positions: Array, xp: ArrayModule) -> Tensors:
        """Turn parameters into inputs of the equations at calendar ``positions``, in NumPy or PyTensor (``xp``)."""
        return {}

    def later(self, p: Values, n_known: int, n_times: int, rng: np.random.Generator) -> dict[str, Array]:
        """Return any parameters that have a value for each time, drawn afresh after the first ``n_known``."""
        return {}

    def at_places(self, places: Places) -> Callable[[Values], dict[str, Array]]:
        """Return a function from the parameters to this part's inputs at new ``places``."""
        return lambda p: {}

    def added_mean(self, p: Values, positions: Array, xp: ArrayModule) -> Tensor:
        """Return what the part adds to the mean (time, site), at new places too after ``mean_at_places``."""
        raise NotImplementedError

    def extended(
        self, p: Values, positions: Array, rng: np.random.Generator, departures: Array | None = None
    ) -> dict[str, Array]:
        """Draw what ``added_mean`` lacks for ``positions``, given any ``departures`` (time, site)."""
        return {}

    def mean_at_places(self, p: Values, n_places: int, rng: np.random.Generator) -> dict[str, Array]:
        """Draw what ``added_mean`` needs to give new places too, after the fitted sites."""
        return {}

    def expected_mean(self, p: Values, positions: Array, departures: Array, first: int, horizon: int) -> Expected:
        """Predict ``added_mean`` from earlier ``departures`` (time, site). By default the parameters determine it."""
        mean = np.broadcast_to(self.added_mean(p, positions, np), departures.shape)
        later = np.broadcast_to(mean[first:], (horizon, *mean[first:].shape))
        return Expected(mean, later, np.zeros(later.shape))


def scaled(terms: tuple[Term, ...], factors: set[str], scale: str) -> tuple[Term, ...]:
    """Let the site-valued ``scale`` multiply the rows and columns of each term that has one of ``factors``."""
    return tuple(t._replace(scales=(*t.scales, scale)) if factors.intersection(t.factors) else t for t in terms)

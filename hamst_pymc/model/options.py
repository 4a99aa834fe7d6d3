"""What a user can choose about a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from hamst_pymc.numerics.correlation import SMOOTHNESSES

# Parts that the default model has, and the Gaussian process can be given.
SWITCHES: tuple[str, ...] = ("anisotropy", "site_geometry", "transport", "volatility", "tails", "screen", "site_noise")
SWITCHES += ("drift", "patterns")
_DRIFTING_TIMES = {False: 48, True: 20}  # the fewest that get a drift by default, without a trend and with one
_SITE_DRIFTING_TIMES = 120  # in fewer, a site's drift and the momentum's memory can stand in for each other
_CHOICES: dict[str, tuple[Any, ...]] = {
    "variant": ("spatial", "paper", "gp"),
    "transform": (None, "sqrt", "log"),
    "potential": ("transient", "persistent", "none"),
    "smoothness": ("learned", *SMOOTHNESSES),
    "trend": (False, True),
    "site_effects": (False, True),
    "standardize": (False, True),
    "stationary": (False, True),
    **dict.fromkeys(SWITCHES, (False, True)),
    "drift": (None, False, True, "regional"),
}


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords of `hamst_pymc.build_model`, which documents them."""

    variant: str = "spatial"
    transform: str | None = None
    covariates: tuple[str, ...] = ()
    trend: bool = False
    season: Any = None
    harmonics: int = 2
    site_effects: bool = True
    standardize: bool = True
    mass: Any = None
    c: float = 1.0
    smoothness: Any = None
    potential: str = "transient"
    stationary: bool = True
    anisotropy: bool | None = None
    site_geometry: bool | None = None
    axes: tuple[str, ...] = ()
    transport: bool | None = None
    volatility: bool | None = None
    tails: bool | None = None
    screen: bool | None = None
    site_noise: bool | None = None
    drift: bool | str | None = None
    patterns: bool | None = None
    censored_below: float | None = None
    block_size: int | str | None = "auto"
    priors: Mapping[str, Any] = field(default_factory=dict)
    tied_nugget: bool = True  # no keyword; false in a user's own process, and in a file before format 3

    def __post_init__(self) -> None:
        for name in ("covariates", "axes"):
            names = getattr(self, name)
            object.__setattr__(
                self, name, (names,) if isinstance(names, str) else () if names is None else tuple(names)
            )
        if np.ndim(np.array(self.season, dtype=object)):
            object.__setattr__(self, "season", tuple(self.season))
        spatial = self.variant == "spatial"
        defaults: dict[str, Any] = dict.fromkeys(SWITCHES, spatial) | {"smoothness": "learned" if spatial else 0.5}
        defaults |= {"site_noise": spatial or not self.stationary, "drift": None if spatial else False}
        defaults["patterns"] = spatial and self.transport in (None, True)
        for name, default in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, default)
        object.__setattr__(self, "priors", dict(self.priors or {}))
        if self.mass is None:
            object.__setattr__(self, "mass", {"spatial": "learned", "paper": "paper"}.get(self.variant, "constant"))
        for name, choices in _CHOICES.items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name}={getattr(self, name)!r} is unknown. Choose from {choices}.")
        if isinstance(self.mass, str) and self.mass not in ("learned", "constant", "paper"):
            raise ValueError(f"mass={self.mass!r} is unknown. Use 'learned', 'constant', 'paper' or a value a site.")
        if not _is_count(self.harmonics):
            raise ValueError(f"harmonics={self.harmonics!r} must be a whole number, 1 or more.")
        if self.block_size not in ("auto", None) and not _is_count(self.block_size):
            raise ValueError(f"block_size={self.block_size!r} must be 'auto', None (exact) or a number of sites.")
        floor = self.censored_below
        if floor is not None and (isinstance(floor, bool | str) or np.ndim(floor) or not np.isfinite(floor)):
            raise ValueError(f"censored_below={floor!r} must be one finite number, such as 0 for dry days.")
        if not np.isfinite(self.c):
            raise ValueError(f"c={self.c!r} must be a finite number.")
        if self.variant == "gp" and (self.mass_rule != "constant" or self.potential != "transient"):
            raise ValueError("The Gaussian process has no mass and no potential. Leave out mass= and potential=.")
        if self.variant == "paper" and not self.stationary:
            raise ValueError("The paper's equations have no range or nugget to vary. Use variant='spatial'.")
        added = [name for name in (*SWITCHES, "axes") if getattr(self, name)] + ["smoothness"] * (
            self.smoothness == "learned"
        )
        if self.variant == "paper" and added:
            raise ValueError(
                f"The paper's equations have no {added[0]}. Leave out {added[0]}=, or use variant='spatial'."
            )
        if self.variant == "paper" and self.potential == "none":
            raise ValueError("The paper's equations have no noise without the potential. Use variant='spatial'.")

    def for_record(self, n_times: int) -> "Options":
        """Make the choices that depend on the record's length."""
        if self.drift is not None:
            return self
        regional = "regional" if n_times >= _DRIFTING_TIMES[self.trend] else False
        return replace(self, drift=n_times >= _SITE_DRIFTING_TIMES or regional)

    @property
    def mass_rule(self) -> str:
        """One of "learned", "constant", "paper" and "given"."""
        return self.mass if isinstance(self.mass, str) else "given"


KEYWORDS = tuple(option.name for option in fields(Options) if option.name != "tied_nugget")


def every_part(on: bool) -> dict[str, Any]:
    """Return the options that switch all those parts on, or off."""
    return dict.fromkeys(SWITCHES, on) | {"smoothness": "learned" if on else 0.5}


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and int(value) >= 1


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Options, dict[str, Any]]:
    """Separate a model's options from all other keywords."""
    options = Options(**{name: value for name, value in keywords.items() if name in KEYWORDS})
    return options, {name: value for name, value in keywords.items() if name not in KEYWORDS}

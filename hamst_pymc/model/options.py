"""What a user can choose about a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from hamst_pymc.numerics.correlation import SMOOTHNESSES

_CHOICES: dict[str, tuple[Any, ...]] = {
    "variant": ("spatial", "paper", "gp"),
    "transform": (None, "sqrt", "log"),
    "potential": ("transient", "persistent", "none"),
    "smoothness": SMOOTHNESSES,
    "trend": (False, True),
    "site_effects": (False, True),
    "standardize": (False, True),
    "stationary": (False, True),
}


@dataclass(frozen=True, eq=False)
class Options:
    """The keywords of `hamst_pymc.build_model`, which documents them."""

    variant: str = "spatial"
    transform: str | None = None
    covariates: tuple[str, ...] = ()
    trend: bool = False
    season: float | str | None = None
    harmonics: int = 2
    site_effects: bool = True
    standardize: bool = True
    mass: Any = None
    c: float = 1.0
    smoothness: float = 0.5
    potential: str = "transient"
    stationary: bool = True
    block_size: int | str | None = "auto"
    priors: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        names = [self.covariates] if isinstance(self.covariates, str) else self.covariates
        object.__setattr__(self, "covariates", () if names is None else tuple(names))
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
        if not np.isfinite(self.c):
            raise ValueError(f"c={self.c!r} must be a finite number.")
        if self.variant == "gp" and (self.mass_rule != "constant" or self.potential != "transient"):
            raise ValueError("The Gaussian process has no mass and no potential. Leave out mass= and potential=.")
        if self.variant == "paper" and not self.stationary:
            raise ValueError("The paper's equations have no range or nugget to vary. Use variant='spatial'.")
        if self.variant == "paper" and self.potential == "none":
            raise ValueError("The paper's equations have no noise without the potential. Use variant='spatial'.")

    @property
    def mass_rule(self) -> str:
        """One of "learned", "constant", "paper" and "given"."""
        return self.mass if isinstance(self.mass, str) else "given"


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and int(value) >= 1


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Options, dict[str, Any]]:
    """Separate a model's options from all other keywords."""
    names = {option.name for option in fields(Options)}
    options = Options(**{name: value for name, value in keywords.items() if name in names})
    return options, {name: value for name, value in keywords.items() if name not in names}

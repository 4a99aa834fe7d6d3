"""What a user can choose about a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from hamst_pymc.model.mean.formula import Formula, parsed
from hamst_pymc.numerics.correlation import SMOOTHNESSES
from hamst_pymc.numerics.kernels.system import KERNELS

# What the default model has, and the Gaussian process can be given, each with a line of help. The parts add their own.
SWITCHES = {"screen": "whether wild readings count as gaps"}
REVISION = 4
_NO_KEYWORDS = ("tied_nugget", "revision")
OBSERVATION_OPTIONS = ("censored_below", "censored_above", "family", "exposure", "trials")
_MOST_HARMONICS = 200
_OFF_FOR_COUNTS = ("screen", "tails")  # both need exact values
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
    "family": ("gaussian", "poisson", "binomial"),
    "potential_kernel": KERNELS,
    "drift": (None, False, True, "regional"),
}


@dataclass(frozen=True, eq=False, init=False)
class Options:
    """The keywords of `hamst_pymc.build_model`, which documents them. Each of the ``SWITCHES`` is one too."""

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
    potential: str | None = None
    stationary: bool = True
    axes: tuple[str, ...] = ()
    formula: str | None = None
    family: str = "gaussian"
    exposure: str | float | None = None
    trials: str | int | None = None
    potential_kernel: str = "gaussian"
    censored_below: float | None = None
    censored_above: float | None = None
    block_size: int | str | None = "auto"
    priors: Mapping[str, Any] = field(default_factory=dict)
    tied_nugget: bool = True  # no keyword; false in a user's own process, and in a file before format 3
    revision: int = REVISION  # no keyword; a saved fit keeps the rules of the format that it was fitted under

    def __init__(self, **given: Any) -> None:
        usual = {own.name: own.default for own in fields(self)} | dict.fromkeys(SWITCHES) | {"priors": None}
        for name in given.keys() - usual.keys():
            raise TypeError(f"The model has no option {name!r}. See hamst.build_model.")
        vars(self).update(usual | given)
        self._complete()
        self._check()
        self._check_observations()

    def __getattr__(self, name: str) -> Any:  # tells a type checker of the switches
        raise AttributeError(name)

    def _complete(self) -> None:
        if self.family is None:
            object.__setattr__(self, "family", "gaussian")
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
        defaults |= dict.fromkeys(_OFF_FOR_COUNTS if self.family != "gaussian" else (), False)
        # The potential acts between values, which counts do not reveal. Its posterior is then very rugged.
        hidden = spatial and self.family != "gaussian" and self.potential_kernel == "gaussian"
        defaults["potential"] = "none" if hidden else "transient"
        for name, default in defaults.items():
            if getattr(self, name) is None:
                object.__setattr__(self, name, default)
        object.__setattr__(self, "priors", dict(self.priors or {}))
        if self.mass is None:
            object.__setattr__(self, "mass", {"spatial": "learned", "paper": "paper"}.get(self.variant, "constant"))
        if self.terms.has_trend:
            object.__setattr__(self, "trend", True)

    def _check(self) -> None:
        for name, choices in (dict.fromkeys(SWITCHES, (False, True)) | _CHOICES).items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name}={getattr(self, name)!r} is unknown. Choose from {choices}.")
        if isinstance(self.mass, str) and self.mass not in ("learned", "constant", "paper"):
            raise ValueError(f"mass={self.mass!r} is unknown. Use 'learned', 'constant', 'paper' or a value a site.")
        if not _is_count(self.harmonics) or (self.harmonics > _MOST_HARMONICS and self.revision >= 4):
            raise ValueError(f"harmonics={self.harmonics!r} must be a whole number from 1 to {_MOST_HARMONICS}.")
        if self.block_size not in ("auto", None) and not _is_count(self.block_size):
            raise ValueError(f"block_size={self.block_size!r} must be 'auto', None (exact) or a number of sites.")
        if self.potential_kernel != "gaussian" and (self.variant == "gp" or self.potential == "none"):
            raise ValueError("This model has no potential. Leave out potential_kernel=.")
        if self.terms.slopes and not self.site_effects:
            raise ValueError("A slope for each site needs the sites' own levels too. Leave out site_effects=False.")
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

    def _check_observations(self) -> None:
        for name, example in (("censored_below", "0 for dry days"), ("censored_above", "a sensor's maximum")):
            limit = getattr(self, name)
            if limit is not None and (isinstance(limit, bool | str) or np.ndim(limit) or not np.isfinite(limit)):
                raise ValueError(f"{name}={limit!r} must be one finite number, such as {example}.")
        if self.limits[0] >= self.limits[1]:
            raise ValueError("censored_below= must be less than censored_above=. Swap them.")
        for name, family in (("exposure", "poisson"), ("trials", "binomial")):
            if (size := getattr(self, name)) is not None and self.family != family:
                raise ValueError(f"{name}= belongs to family={family!r}. Pass that too, or leave {name}= out.")
            if not (size is None or isinstance(size, str) or (np.ndim(size) == 0 and 0 < size < np.inf)):
                raise ValueError(f"{name}= must name a covariate of the panel, or be one positive number.")
        for name in ("transform", "censored_below", "censored_above", "screen") if self.family != "gaussian" else ():
            if getattr(self, name) is not None and getattr(self, name) is not False:
                raise ValueError(f"family={self.family!r} models the counts as they are. Leave out {name}=.")

    @property
    def limits(self) -> tuple[float, float]:
        """The values at and beyond which a cell is censored; infinite if there is none."""
        below, above = self.censored_below, self.censored_above
        return -np.inf if below is None else below, np.inf if above is None else above

    @property
    def terms(self) -> Formula:
        """The terms of the ``formula`` and the ``covariates``."""
        return parsed(self.formula, self.covariates, self.revision < 4)

    @property
    def size(self) -> str | float:
        """The exposure or the trials of a count."""
        return self.exposure or self.trials or 1.0

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates that the model needs in every cell."""
        return tuple(dict.fromkeys([*self.terms.names, *([self.size] if isinstance(self.size, str) else [])]))

    def for_record(self, n_times: int) -> "Options":
        """Make the choices that depend on the record's length."""
        if self.drift is not None:
            return self
        regional = "regional" if n_times >= _DRIFTING_TIMES[self.trend] else False
        # Among counts, a site's drift and its memory stand in for each other however long the record is.
        by_site = n_times >= _SITE_DRIFTING_TIMES and self.family == "gaussian"
        return Options(**vars(self) | {"drift": by_site or regional})

    @property
    def mass_rule(self) -> str:
        """One of "learned", "constant", "paper" and "given"."""
        return self.mass if isinstance(self.mass, str) else "given"


def model_keywords() -> list[str]:
    """List the options that a user can give."""
    return [*(option.name for option in fields(Options) if option.name not in _NO_KEYWORDS), *SWITCHES]


def every_part(on: bool) -> dict[str, Any]:
    """Return the options that switch all those parts on, or off."""
    return dict.fromkeys(SWITCHES, on) | {"smoothness": "learned" if on else 0.5}


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and int(value) >= 1


def split_keywords(keywords: Mapping[str, Any]) -> tuple[Options, dict[str, Any]]:
    """Separate a model's options from all other keywords."""
    known = model_keywords()
    options = Options(**{name: value for name, value in keywords.items() if name in known})
    return options, {name: value for name, value in keywords.items() if name not in known}

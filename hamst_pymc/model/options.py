"""What a user can choose about a model."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np

from hamst_pymc.model.families import FAMILIES
from hamst_pymc.model.families.base import SIZE_OPTIONS
from hamst_pymc.model.mean.factors import source_of
from hamst_pymc.model.mean.formula import Formula, parsed
from hamst_pymc.model.mean.own_mean import OwnMean
from hamst_pymc.model.values.transforms import LEARNED, Transform, normalised
from hamst_pymc.numerics.correlation import SMOOTHNESSES
from hamst_pymc.numerics.kernels.system import KERNELS
from hamst_pymc.runtime.types import Array, Keywords

# What the default model has, and the Gaussian process can be given, each with a line of help.
SWITCHES = {
    "screen": "whether outliers count as gaps",
    "drift": "whether there is slow change that is no trend; by default, if the record is long",
    "anisotropy": "whether the noises' range depends on direction",
    "deformation": "whether the noises' correlation may depart from distance",
    "transport": "whether the other sites' last values drive a site",
    "patterns": "whether the broadest patterns have their own memory",
    "site_geometry": "whether the spatial random effects learn their correlation",
    "site_noise": "whether each site has its own nugget",
    "tails": "whether the noise is Student-t",
    "volatility": "whether the noise follows the season, the level and the recent past",
}
REVISION = 4
OBSERVATION_OPTIONS = ("censored_below", "censored_above", "family", "exposure", "trials")
METHOD_OPTIONS = ("dense_curvature", "composite", "joint_mean", "pilot")  # they change a fit, and not its model
BLOCK_SIZES = ("block_size", "prediction_block_size")  # for which None is a choice, so "auto" leaves them open
_FLAGS_BY_SIZE = (
    "regional_noise",
    "fine_grid",
    "sample_site_geometry",
    "nested_basis",
    "linked_effects",
    *METHOD_OPTIONS,
)
# Several variables are one process, so they cannot differ in these.
SHARED_OPTIONS = (
    *("variant", "potential", "potential_kernel", "tails", "regional_noise", "linked_effects"),
    *("smoothness", "axes", "stationary", "deformation", "site_noise", *BLOCK_SIZES, *METHOD_OPTIONS),
)
_NO_KEYWORDS = (
    "tied_nugget",
    "revision",
    "reasons",
    "own_mean",
    "prefix",
    "added",
    "interventions",
    "variable",
    "n_variables",
    "by_variable",
)
_MOST_HARMONICS = 200
_CHOICES: dict[str, tuple[Any, ...]] = {
    "variant": ("spatial", "paper", "gp"),
    "potential": (None, "transient", "persistent", "none"),
    "smoothness": ("learned", *SMOOTHNESSES),
    "trend": (False, True),
    "site_effects": (False, True),
    "standardize": (False, True),
    "stationary": (False, True),
    "family": tuple(FAMILIES),
    "potential_kernel": KERNELS,
    "drift": (None, False, True, "regional"),
}


@dataclass(frozen=True, eq=False, kw_only=True)
class Options:
    """The keywords of `hamst_pymc.build_model`, which documents them. `choices.py` fills in those left as None."""

    variant: str = "spatial"
    transform: Transform = None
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
    error: str | float | None = None
    potential_kernel: str = "gaussian"
    censored_below: float | None = None
    censored_above: float | None = None
    block_size: int | str | None = "auto"
    priors: Mapping[str, Any] = field(default_factory=dict)
    screen: bool | None = None
    drift: bool | str | None = None
    anisotropy: bool | None = None
    deformation: bool | None = None
    transport: bool | None = None
    patterns: bool | None = None
    site_geometry: bool | None = None
    site_noise: bool | None = None
    tails: bool | None = None
    volatility: bool | None = None
    prediction_block_size: int | str | None = "auto"
    regional_noise: bool | None = None
    fine_grid: bool | None = None
    n_patterns: int | None = None
    transport_sources: int | None = None
    sample_site_geometry: bool | None = None
    nested_basis: bool | None = None
    linked_effects: bool | None = None
    dense_curvature: bool | None = None
    composite: bool | None = None
    joint_mean: bool | None = None
    pilot: bool | None = None

    # The rest are no keywords.
    tied_nugget: bool = True  # false in a modeller's own process, and in a file before format 3
    revision: int = REVISION  # a saved fit keeps the rules of the format that it was fitted under
    reasons: Mapping[str, str] = field(default_factory=dict)  # for each option that a rule has filled in
    own_mean: OwnMean | None = None
    prefix: str = ""  # the name of the submodel that holds the library's variables
    added: tuple[str, ...] = ()  # the terms that a modeller has added to the log density
    interventions: Mapping[str, Array] = field(default_factory=dict)  # values that pm.do or pm.observe have set
    variable: str | None = None  # the name under which this panel was given in a dict
    n_variables: int = 1  # in the whole model
    by_variable: Mapping[str, "Options"] = field(default_factory=dict)  # if there are several

    def __post_init__(self) -> None:
        for name, value in self._normalised().items():
            object.__setattr__(self, name, value)
        if self.terms.has_trend:
            object.__setattr__(self, "trend", True)
        self._check()
        self._check_observations()
        self._check_variables()

    def changed(self, **changes: Any) -> "Options":
        """Return a copy with some options changed."""
        return replace(self, **changes)

    def _normalised(self) -> dict[str, object]:
        """Return options in their one stored form, and the defaults that follow from the variant alone."""
        values: dict[str, object] = {"priors": dict(self.priors or {}), "transform": normalised(self.transform)}
        for name in ("covariates", "axes", "added"):
            names = getattr(self, name)
            values[name] = (names,) if isinstance(names, str) else () if names is None else tuple(names)
        if np.ndim(np.array(self.season, dtype=object)):
            values["season"] = tuple(self.season)
        spatial = self.variant == "spatial"
        defaults = {
            **dict.fromkeys(["anisotropy", "transport", "site_geometry", "volatility"], spatial),
            "site_noise": spatial or not self.stationary,
            "smoothness": "learned" if spatial else 0.5,
            "mass": {"spatial": "learned", "paper": "paper"}.get(self.variant, "constant"),
            "family": "gaussian",
        }
        return values | {name: default for name, default in defaults.items() if getattr(self, name) is None}

    def _check(self) -> None:
        for name, choices in (dict.fromkeys([*SWITCHES, *_FLAGS_BY_SIZE], (None, False, True)) | _CHOICES).items():
            if getattr(self, name) not in choices:
                raise ValueError(f"{name}={getattr(self, name)!r} is unknown. Choose from {choices}.")
        if self.transport_sources is not None and not _is_count(self.transport_sources):
            raise ValueError(f"transport_sources={self.transport_sources!r} must be a number of sites.")
        if self.n_patterns not in (None, 0) and not _is_count(self.n_patterns):
            raise ValueError(f"n_patterns={self.n_patterns!r} must be a whole number.")
        if None not in (self.n_patterns, self.patterns) and bool(self.n_patterns) != self.patterns:
            raise ValueError(f"n_patterns={self.n_patterns} contradicts patterns={self.patterns}. Leave one out.")
        if isinstance(self.mass, str) and self.mass not in ("learned", "constant", "paper"):
            raise ValueError(f"mass={self.mass!r} is unknown. Use 'learned', 'constant', 'paper' or a value a site.")
        if not _is_count(self.harmonics) or (self.harmonics > _MOST_HARMONICS and self.revision >= 4):
            raise ValueError(f"harmonics={self.harmonics!r} must be a whole number from 1 to {_MOST_HARMONICS}.")
        for name in BLOCK_SIZES:
            if (size := getattr(self, name)) not in ("auto", None) and not _is_count(size):
                raise ValueError(f"{name}={size!r} must be 'auto', None (exact) or a number of sites.")
        if self.potential_kernel != "gaussian" and (self.variant == "gp" or self.potential == "none"):
            raise ValueError("This model has no potential. Leave out potential_kernel=.")
        if self.terms.slopes and not self.site_effects:
            raise ValueError("A slope for each site needs the sites' own levels too. Leave out site_effects=False.")
        if not np.isfinite(self.c):
            raise ValueError(f"c={self.c!r} must be a finite number.")
        if self.variant == "gp" and (self.mass_rule != "constant" or self.potential not in (None, "transient")):
            raise ValueError("The Gaussian process has no mass and no potential. Leave out mass= and potential=.")
        if self.variant == "paper" and not self.stationary:
            raise ValueError("The paper's equations have no range or nugget to vary. Use variant='spatial'.")
        added = [name for name in (*SWITCHES, "axes") if getattr(self, name)]
        if self.smoothness == "learned":
            added.append("smoothness")
        if self.variant == "paper" and added:
            raise ValueError(
                f"The paper's equations have no {added[0]}. Leave out {added[0]}=, or use variant='spatial'."
            )
        if self.regional_noise and self.variant != "spatial":
            raise ValueError(f"variant={self.variant!r} has no regional noise. Leave out regional_noise=.")
        if self.variant == "paper" and self.potential == "none":
            raise ValueError("The paper's equations have no noise without the potential. Use variant='spatial'.")

    def _check_variables(self) -> None:
        if self.n_variables == 1:
            if self.linked_effects:
                raise ValueError("linked_effects= links several variables, and there is one. Leave it out.")
            return
        if self.variant == "paper":
            raise ValueError("The paper's equations are of one variable. Fit each by itself, or leave out variant=.")
        if self.potential == "persistent":
            raise ValueError("A persistent potential is of one variable. Fit each by itself, or use 'transient'.")

    def _check_observations(self) -> None:
        for name, example in (("censored_below", "0 for dry days"), ("censored_above", "a sensor's maximum")):
            limit = getattr(self, name)
            if limit is not None and (isinstance(limit, bool | str) or np.ndim(limit) or not np.isfinite(limit)):
                raise ValueError(f"{name}={limit!r} must be one finite number, such as {example}.")
        if self.limits[0] >= self.limits[1]:
            raise ValueError("censored_below= must be less than censored_above=. Swap them.")
        for name in SIZE_OPTIONS:
            size = getattr(self, name)
            if size is not None and name != FAMILIES[self.family].size_option:
                owners = " or ".join(repr(family) for family, kind in FAMILIES.items() if kind.size_option == name)
                raise ValueError(f"{name}= belongs to family={owners}. Pass that too, or leave {name}= out.")
            if not (size is None or isinstance(size, str) or (np.ndim(size) == 0 and 0 < size < np.inf)):
                raise ValueError(f"{name}= must name a covariate of the panel, or be one positive number.")
        FAMILIES[self.family].check(self)
        if self.transform == LEARNED and (self.own_mean or self.terms.offsets):
            raise ValueError(
                "mean= and offset() are on the transformed scale, which a learned transform leaves unknown. "
                "Fit without them first, and pass the power that fit.choices shows."
            )

    @property
    def each(self) -> list["Options"]:
        """The options of each variable."""
        return list(self.by_variable.values()) or [self]

    @property
    def own_means(self) -> list[OwnMean]:
        """The modeller's own mean of each variable that has one."""
        return [own.own_mean for own in self.each if own.own_mean]

    @property
    def discrete(self) -> bool:
        """Whether the data are counts, which have probabilities and never reveal the field."""
        return FAMILIES[self.family].discrete

    @property
    def splits(self) -> bool:
        """Whether the model's filter splits into scalar ones."""
        has_common_noise = self.regional_noise and self.n_variables == 1  # among several, it is one more term
        return not (self.has_potential or has_common_noise)

    @property
    def has_potential(self) -> bool:
        """Whether the model has a potential."""
        return self.variant != "gp" and self.potential != "none"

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
    def mean_variables(self) -> tuple[str, ...]:
        """The covariates that the formula or a modeller's own mean reads."""
        return tuple(dict.fromkeys([*self.terms.names, *(self.own_mean.covariates if self.own_mean else ())]))

    @property
    def variables(self) -> tuple[str, ...]:
        """The covariates that a user gives for the cells to predict. A lag is read from its source."""
        return tuple(dict.fromkeys(map(source_of, self.cell_variables)))

    @property
    def cell_variables(self) -> tuple[str, ...]:
        """What the model needs in every cell."""
        return tuple(dict.fromkeys([*self.mean_variables, *([self.size] if isinstance(self.size, str) else [])]))

    @property
    def mass_rule(self) -> str:
        """One of "learned", "constant", "paper" and "given"."""
        return self.mass if isinstance(self.mass, str) else "given"


def model_keywords() -> list[str]:
    """List the options that a user can give."""
    return [option.name for option in fields(Options) if option.name not in _NO_KEYWORDS]


def require_known(keywords: Mapping[str, Any]) -> None:
    """Raise unless all these ``keywords`` are options."""
    for name in keywords.keys() - set(model_keywords()):
        raise TypeError(f"The model has no option {name!r}. See hamst.build_model.")


def options_from(keywords: Mapping[str, Any]) -> Options:
    """Return the options that a user has given as ``keywords``, or raise if one is unknown."""
    require_known(keywords)
    return Options(**keywords)


def every_part(on: bool) -> Keywords:
    """Return the options that switch all those parts on, or off."""
    return dict.fromkeys(SWITCHES, on) | {"smoothness": "learned" if on else 0.5}


def _is_count(value: Any) -> bool:
    return isinstance(value, int | np.integer) and int(value) >= 1

"""The noises of each variant, and of the first time. Variances are those of standardised anomalies."""

from typing import ClassVar

from hamst_pymc.model.families import FAMILIES
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import InverseGamma, LogNormal, Prior
from hamst_pymc.model.process.equations import Term
from hamst_pymc.model.setting import Setting
from hamst_pymc.runtime.types import Array

_START = (
    Term("start_y", ("sigma2_y0",), "gaussian", "eta_y0"),
    Term("start_y", ("sigma2_y0", "ridge")),
    Term("start_x", ("sigma2_x0",), "gaussian", "eta_x0"),
    Term("start_x", ("sigma2_x0", "ridge")),
)
TERMS = {
    "gp": (
        Term("noise_x", ("variance",), "field", "length"),
        Term("noise_x", ("variance",), constant=1e-10),  # so that the field can be drawn twice at one place
        Term("noise_y", ("nugget",)),
    ),
    "paper": (
        Term("noise_y", ("sigma2", "ridge"), scales=("mass",), constant=0.25),
        Term("noise_x", ("sigma2", "ridge"), constant=0.25),
        *_START,
    ),
    "spatial": (
        Term("noise_y", ("field_y",), "field", "length_y"),
        Term("noise_y", ("nugget_y",), scales=("mass",)),
        Term("noise_x", ("field_x",), "field", "length_x"),
        Term("noise_x", ("nugget_x",)),
        *_START,
    ),
}
# Without a nugget, the momentum's noise may be singular. It has a density for y even so, but could not be drawn.
MOMENTUM_FLOOR = tuple(
    Term("noise_x", sizes, constant=1e-11) for sizes in (("sigma2", "eta"), ("field_y",), ("nugget_y",))
)
_SHARES = {"sigma2": 2.0, "field_y": 3.0, "nugget_y": 2.0, "field_x": 3.0, "nugget_x": 2.0}
# As a nugget nears zero, the data cease to inform the sites' factors on it. Chains mix slowly across that change.
_WITH_SITE_NOISE = {"nugget_y": 4.0, "nugget_x": 4.0}
# A large nugget would only take from the family's own dispersion.
_BESIDE_THE_FAMILYS = {"nugget_y": 1.0, "nugget_x": 1.0}


def shares(options: Options) -> dict[str, float]:
    """Return the variances that share one noise, with the Dirichlet weight of each."""
    if options.variant != "spatial":
        return {}
    weights = _SHARES | (_WITH_SITE_NOISE if options.site_noise and options.stationary else {})
    if FAMILIES[options.family].has_own_nugget:
        weights |= _BESIDE_THE_FAMILYS
    return {name: weight for name, weight in weights.items() if name != "sigma2" or options.potential != "none"}


class Noise(Part[Setting]):
    """Noise that is correlated over space, and a nugget that is not."""

    units: ClassVar[dict[str, str]] = dict.fromkeys(["length", "length_y", "length_x"], "distance_unit")

    def priors(self) -> dict[str, Prior | Array]:
        """Return the priors, but for the shares."""
        if self.options.variant == "gp":
            return {"variance": LogNormal(0.0, 1.0), "nugget": LogNormal(-2.5, 1.5), "length": LogNormal(0.0, 1.0)}
        start: dict[str, Prior | Array] = {
            "sigma2_y0": InverseGamma(3.0, 2.0),
            "sigma2_x0": InverseGamma(3.0, 1.0),
            "eta_y0": LogNormal(0.0, 1.0),
            "eta_x0": LogNormal(0.0, 1.0),
        }
        if self.options.variant == "paper":
            return {"sigma2": InverseGamma(2.0, 1.0), **start, "ridge": LogNormal(-1.0, 1.5)}
        lengths = {"length_y": LogNormal(0.0, 1.0), "length_x": LogNormal(0.0, 1.0)}
        return {"noise": InverseGamma(2.0, 0.5), **start, **lengths, "ridge": LogNormal(-1.5, 1.0)}

    def terms(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """Return the first terms of the noises' covariances, to which later parts add."""
        return (*terms, *TERMS[self.options.variant])

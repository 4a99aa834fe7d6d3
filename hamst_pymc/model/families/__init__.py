"""The families. A new one is a file in this folder and a line in ``FAMILIES``."""

from typing import TYPE_CHECKING

from hamst_pymc.model.families.base import Family
from hamst_pymc.model.families.binomial import Binomial
from hamst_pymc.model.families.gaussian import Gaussian
from hamst_pymc.model.families.known_errors import KnownErrors
from hamst_pymc.model.families.negative_binomial import NegativeBinomial
from hamst_pymc.model.families.poisson import Poisson

if TYPE_CHECKING:
    from hamst_pymc.model.options import Options

FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "negative_binomial": NegativeBinomial,
    "binomial": Binomial,
}


def kind_of(options: "Options") -> type[Family]:
    """Return the family that the ``options`` ask for."""
    return FAMILIES[options.family] if options.error is None else KnownErrors

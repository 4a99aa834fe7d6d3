"""A range that varies over space, and for the Gaussian process a variance too: ``stationary=False``."""

from typing import ClassVar

from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.base import Part, SiteField, scaled
from hamst_pymc.model.process.equations import Term
from hamst_pymc.model.setting import Setting


class LocalRange(Part[Setting]):
    """Paciorek and Schervish's correlation, with a factor on the range at each site."""

    units: ClassVar[dict[str, str]] = {"site_length": "factor on the range", "site_sd": "factor on the sd"}

    @classmethod
    def wanted(cls, options: Options) -> bool:
        """Say whether the model is nonstationary."""
        return not options.stationary

    def site_fields(self) -> list[SiteField]:
        """List the factors. In the Hamiltonian model, the masses vary the variance."""
        names = ["site_sd", "site_length"] if self.options.variant == "gp" else ["site_length"]
        return [SiteField(name, name, True) for name in names]

    def terms(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """Make each field's range local."""
        local = tuple(term._replace(shape="local") if term.shape == "field" else term for term in terms)
        return scaled(local, {"variance"}, "site_sd")

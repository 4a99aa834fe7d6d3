"""Noises that are correlated between variables, by a linear model of coregionalisation.

Each of the variables' noises has a mixing matrix A. A field is then a sum of one independent field for each variable,
which has that variable's range and shape, and enters all of them by its column of A. A nugget is correlated between the
variables of one site, and the regional noise everywhere, by A Aᵀ.

The links behind each A are one common ``link`` plus that noise's own departure from it. A noise that is too small to
show its own correlation thus takes that of the others.
"""

from itertools import combinations
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import Normal, Prior
from hamst_pymc.model.process.equations import Term, Values
from hamst_pymc.numerics.mixing import mixing_matrix
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor, Tensors

if TYPE_CHECKING:
    from hamst_pymc.model.base_design import BaseDesign

COMMON = "link"
SITE_LINK = "site_link"  # of the spatial random effects
_BY_VARIANCE = {
    **{name: f"{name}_link" for name in ("field_y", "nugget_y", "field_x", "nugget_x", "nugget")},
    "variance": "field_link",
    "regional_variance": "regional_link",
}
LINKS = (COMMON, *_BY_VARIANCE.values(), SITE_LINK)
_REGIONAL = Term("noise_y", ("regional_variance",), "gaussian")
_COMMON_SD, _OWN_SD = 0.7, 0.5  # for two variables
# With a free link, one variable's field could hand its place to another's, and the posterior would have a second mode.
_NARROWER = {"field_y_link": 0.2, "field_x_link": 0.2}


def mixing_of(name: str, p: Values, count: int, xp: ArrayModule = np) -> Tensor:
    """Return the mixing matrix of so many variables, for the noise whose own link has this ``name``."""
    return mixing_matrix(p[COMMON] + p[name], count, xp)


def _link_of(term: Term) -> str | None:
    return _BY_VARIANCE.get(term.factors[0])


def _between(index: int, source: int | None = None) -> str:
    return f"between {index}" if source is None else f"between {index}, from {source}"


class Links(Part["BaseDesign"]):
    """Merges the variables' own terms into those of the process."""

    units: ClassVar[dict[str, str]] = dict.fromkeys(LINKS, "Fisher's z")

    def __init__(self, frame: "BaseDesign") -> None:
        super().__init__(frame)
        regional = (_REGIONAL,) if self.options.regional_noise else ()
        own_terms = [(*member.design.equations.terms, *regional) for member in frame.members]
        # Which variables (variable,) have each term.
        self._terms = {term: np.array([term in own for own in own_terms]) for terms in own_terms for term in terms}

    def priors(self) -> dict[str, Prior | Array]:
        """Allow any correlation. Among many variables the links add up, so each is smaller."""
        names = [link for term in self._terms if (link := _link_of(term))]
        if self.frame.linked_effects:
            names.append(SITE_LINK)
        shrinkage = (len(self.frame.members) - 1) ** -0.25
        sds = {COMMON: _COMMON_SD} | {name: _NARROWER.get(name, _OWN_SD) for name in names}
        return {name: Normal(0.0, shrinkage * sd) for name, sd in sds.items()}

    def labels(self) -> dict[str, tuple[str, list[str]]]:
        """Name the pairs."""
        pairs = [f"{first} and {second}" for first, second in combinations(self.options.by_variable, 2)]
        return dict.fromkeys(LINKS, ("linked", pairs))

    @property
    def needs(self) -> tuple[str, ...]:
        """The links of the noises."""
        return COMMON, *_BY_VARIANCE.values()

    def terms(self, terms: tuple[Term, ...]) -> tuple[Term, ...]:
        """Return the terms over all the series. Their sizes are within their matrices between the variables."""
        for index, term in enumerate(self._terms):
            if term.shape in ("field", "local"):
                for source, member in enumerate(self.frame.members):
                    names = member.names
                    own = term._replace(reach=names.full(term.reach), geometry=names.prefix)
                    terms += (own._replace(factors=(), constant=1.0, between=_between(index, source)),)
            else:
                terms += (term._replace(factors=(), constant=1.0, between=_between(index)),)
        return terms

    def _loadings(self, term: Term, p: Values, each: list[Tensors], xp: ArrayModule) -> Tensor:
        """Return a matrix (variable, source) whose product with its transpose is a ``term``'s covariance."""
        sds = xp.sqrt(xp.stack([term.size(own) for own in each])) * self._terms[term]
        link = _link_of(term)
        return sds[:, None] * (mixing_of(link, p, len(each), xp) if link else np.eye(len(each)))

    def covariances(self, p: Values) -> dict[Term, Array]:
        """Return each term's covariance (variable, variable) at one site, before any factors of that site."""
        each = [member.own(p) for member in self.frame.members]
        loadings = {term: self._loadings(term, p, each, np) for term in self._terms}
        return {term: own @ own.T for term, own in loadings.items()}

    def inputs(self, p: Values, positions: Array, xp: ArrayModule) -> Tensors:
        """Return each term's matrix between the variables."""
        each = [member.own(p) for member in self.frame.members]
        inputs = {}
        for index, term in enumerate(self._terms):
            loadings = self._loadings(term, p, each, xp)
            if "variable_mass" in p and term.matrix != "start_y":  # it multiplies both sides of the equations
                loadings = loadings * p["variable_mass"][:, None]
            if term.shape in ("field", "local"):
                for source in range(len(each)):
                    inputs[_between(index, source)] = loadings[:, source, None] * loadings[:, source]
            else:
                inputs[_between(index)] = xp.dot(loadings, loadings.T)
        return inputs

"""A model's named parameters: their priors, what is derived from them, and the chain rule back."""

import difflib
from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from hamst_pymc.model.checks import check_range
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import Dirichlet, InverseGamma, Logistic, LogNormal, Normal, Prior
from hamst_pymc.model.priors.fields import Field, StudentScales, sd_names, site_field
from hamst_pymc.model.priors.given import UnsavedPrior, as_prior
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.space.site_space import GEOMETRY, SiteSpace
from hamst_pymc.runtime.types import Array, ArrayModule, Tensors

if TYPE_CHECKING:
    from hamst_pymc.model.base_design import BaseDesign

# Unless a part says otherwise, the sd of a site field has this prior, for its smooth part and for its nugget.
_SITE_SPREAD = LogNormal(-2.0, 0.75)
_FAR = 15.0  # on the unconstrained scale, to find the ends of a prior's support


class Unknowns:
    """Priors, fixed values and fields.

    The variances in ``shares`` are one ``noise`` times a Dirichlet vector, which keeps the scale
    conjugate. One that has a prior in the ``options`` leaves that group.
    """

    def __init__(self, frame: "BaseDesign", parts: list[Part], shares: Mapping[str, float], options: Options) -> None:
        given = options.priors
        self.shares = shares
        self.shared = [name for name in shares if name not in given]
        over_sites = [field for part in parts for field in part.site_fields()]
        known: dict[str, Prior | Array] = {name: prior for part in parts for name, prior in part.priors().items()}
        known |= {name: _SITE_SPREAD for field in over_sites for name in sd_names(field.group) if name not in known}
        if len(self.shared) > 1:
            known["shares"] = Dirichlet(tuple(shares[name] for name in self.shared))
        elif not self.shared:
            known.pop("noise", None)
        self._signed = {name for name, prior in known.items() if type(prior) in (Normal, Logistic)}
        for name, entry in given.items():
            if name not in known and name not in shares:
                names = [*known, *shares]
                hint = "".join(f" Did you mean {near!r}?" for near in difflib.get_close_matches(name, names, 1))
                raise ValueError(f"This model has no parameter {name!r}.{hint} Its priors are: {', '.join(names)}.")
            known[name] = as_prior(name, entry)
        labels = {name: labelled for part in parts for name, labelled in part.labels().items()}
        labels["shares"] = "part", ["potential" if name == "sigma2" else name for name in self.shared]
        self.dims = {name: dim for name, (dim, _) in labels.items() if name in known}
        self.coords = dict(labels[name] for name in self.dims)
        self.units = {name: unit for part in parts for name, unit in part.units.items()}
        self.priors = {name: entry for name, entry in known.items() if isinstance(entry, Prior)}
        self.fixed = {name: self._sized(name, entry) for name, entry in known.items() if not isinstance(entry, Prior)}
        for name in given:
            self._check(name, frame.data.calendar.regular)
        shapes = np.reshape([shape for part in parts for shape in part.site_shapes()], (-1, len(frame.points))).T
        learned = not self.priors.keys().isdisjoint(GEOMETRY)
        self.space = SiteSpace(frame, self.fixed, learned, shapes) if over_sites else None
        self.site_fields = [site_field(*field, self.space) for field in over_sites if self.space]
        others = [latent for part in parts for latent in part.latents(self.space)]
        self.fields = self.site_fields + [latent for latent in others if isinstance(latent, Field)]
        self.student_scales = next((latent for latent in others if isinstance(latent, StudentScales)), None)
        if len(self.fields) + bool(self.student_scales) < len(self.site_fields) + len(others):
            raise TypeError("A part's latents must be fields, or the model's one set of shocks. Subclass Field.")
        self.added = list(dict.fromkeys(name for own in options.own_means for name in own.inputs))
        # An intervention comes last, so that it changes nothing else, such as the fields' basis.
        self.as_stated = self.priors | self.fixed
        self.interventions = dict(options.interventions)
        signed = self._signed | {field.name for field in self.fields if not field.positive}
        for name, value in self.interventions.items():
            check_range(name, [value], frame.data.calendar.regular, name in signed)
            if self.priors.pop(name, None) is not None:
                self.fixed[name] = value[()]

    @property
    def names(self) -> list[str]:
        """The random variables that determine every parameter."""
        student_scales = [self.student_scales.name] if self.student_scales else []
        return [*self.priors, *(field.modes for field in self.fields), *student_scales, *self.added]

    def shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a parameter that has a prior or is fixed."""
        return (len(self.coords[self.dims[name]]),) if name in self.dims else ()

    def _sized(self, name: str, value: Array) -> Array:
        if value.shape not in ((), self.shape(name)):
            raise ValueError(f"priors[{name!r}] has shape {value.shape}. Give it shape {self.shape(name)}.")
        return np.broadcast_to(value, self.shape(name)).copy()[()]

    def _check(self, name: str, regular: bool) -> None:
        prior = self.priors.get(name)
        if isinstance(prior, UnsavedPrior):
            return
        if prior is None:
            values = [self.fixed[name]]
        else:
            centre = prior.centre(self.shape(name))
            values = [prior.evaluate(centre + shift)[0] for shift in (-_FAR, _FAR)]
        check_range(name, values, regular, name in self._signed)
        if name == "shares" and (np.shape(values[0]) != self.shape(name) or not np.allclose(np.sum(values, 1), 1)):
            raise ValueError(f"shares must sum to 1 over {self.coords['part']}. Use pm.Dirichlet.dist or such numbers.")

    def derived_names(self) -> list[str]:
        """Name what ``derived`` returns."""
        return [*self.shared, *(field.name for field in self.fields)]

    def variances(self, raw: Values) -> Tensors:
        """Return the variances that the shares divide the noise into."""
        variances = {}
        for index, name in enumerate(self.shared):
            variance = raw["noise"] * raw["shares"][index] if len(self.shared) > 1 else raw["noise"] * 1.0
            # The potential adds σ² η / 2 to the variance of each value.
            variances[name] = 2 * variance / raw["eta"] if name == "sigma2" else variance
        return {name: self.interventions.get(name, variance) for name, variance in variances.items()}

    def derived(self, raw: Values, xp: ArrayModule = np) -> Tensors:
        """Return what follows from ``raw``, which holds every variable and fixed value."""
        fields = {field.name: field.value(raw[field.modes], xp) for field in self.fields}
        return self.variances(raw) | {name: self.interventions.get(name, value) for name, value in fields.items()}

    def conjugate(self) -> dict[str, InverseGamma]:
        """Return the inverse-gamma variances that scale whole covariance matrices."""
        apart = [name for name in self.shares if name not in self.shared and self.fixed.get(name) != 0]
        apart += [name for name in self.shared if name in self.interventions]
        apart += self.as_stated.keys() & {"regional_variance"}
        names = ["sigma2_y0", "sigma2_x0", *(["sigma2"] if not self.shares else [] if apart else ["noise"])]
        return {name: prior for name, prior in self.priors.items() if name in names and isinstance(prior, InverseGamma)}

"""The range, direction and smoothness that the fields over the sites share: levels, seasons, masses and nuggets."""

from typing import ClassVar

import numpy as np
from scipy import linalg, optimize

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import LogNormal, Normal, PowerNormal, Prior
from hamst_pymc.model.space.site_space import site_correlation, site_stretch
from hamst_pymc.model.space.stretch import DIRECTIONS
from hamst_pymc.numerics.blocks import compact_groups
from hamst_pymc.runtime.types import Array

_SITES_FITTED = 200  # that stand for all when the geometry is held


class SiteGeometry(Part[Frame]):
    """`SiteSpace` reads these parameters. Without them, the range is one typical distance in every direction."""

    switch = "site_geometry"
    units: ClassVar[dict[str, str]] = {
        "site_range": "distance_unit",
        "site_power": "1",
        "site_anisotropy": "log ratio of ranges",
        "site_axis_weight": "distance_unit for each sd of the covariate",
    }

    @classmethod
    def wanted(cls, options: Options) -> bool:
        """Read the switches, if there is a field for them to act on."""
        fields = options.site_effects or options.site_noise or options.mass_rule == "learned" or not options.stationary
        return bool(fields and (options.site_geometry or options.axes))

    def priors(self) -> dict[str, Prior | Array]:
        """Return the priors; if they are not to be sampled, return values that suit the sites' levels instead."""
        priors: dict[str, Normal] = {"site_axis_weight": LogNormal(-1.5, 1.25)} if self.options.axes else {}
        if self.options.site_geometry:
            priors |= {"site_range": LogNormal(0.0, 0.75), "site_anisotropy": Normal(0.0, 1.0)}
            priors |= {"site_power": PowerNormal(0.0, 1.0)}
        if self.options.sample_site_geometry or priors.keys() <= self.options.priors.keys():
            return dict(priors)
        fixed = self._most_probable(priors)
        return {name: prior if name in self.options.priors else fixed[name] for name, prior in priors.items()}

    def labels(self) -> dict[str, tuple[str, list[str]]]:
        """Name the directions and the covariates."""
        return {"site_anisotropy": ("direction", DIRECTIONS), "site_axis_weight": ("axis", list(self.options.axes))}

    def _most_probable(self, priors: dict[str, Normal]) -> dict[str, Array]:
        """Fit the geometry to the least-squares levels of some evenly spread sites."""
        frame = self.frame
        sizes = {name: (len(labels),) for name, (_, labels) in self.labels().items()}
        shapes = [sizes.get(name, ()) for name in priors]
        ends = np.cumsum([int(np.prod(shape)) for shape in shapes])
        sites = [group[0] for group in compact_groups(frame.points, -(-len(frame.points) // _SITES_FITTED))]
        contrasts = linalg.helmert(len(sites))
        stretch = site_stretch(frame)

        def unpack(white: Array) -> dict[str, Array]:
            pieces = zip(priors.items(), shapes, np.split(white, ends), strict=False)
            return {
                name: prior.evaluate(prior.mu + prior.sigma * z.reshape(shape))[0] for (name, prior), shape, z in pieces
            }

        def cost(white: Array) -> float:
            smooth = contrasts @ site_correlation(frame.site_points[sites], stretch, unpack(white)) @ contrasts.T
            factor = linalg.cholesky(smooth + np.exp(2 * white[-1] - 3) * np.eye(len(smooth)), lower=True)
            length = (linalg.solve_triangular(factor, levels, lower=True) ** 2).sum()
            return float(len(smooth) * np.log(length) + white @ white) / 2 + np.log(np.diag(factor)).sum()

        levels = contrasts @ frame.guess.get("site_effect", 0 * frame.fitted)[sites]
        white = np.zeros(ends[-1] + 1)
        if np.abs(levels).max() > 1e-6:
            white = optimize.minimize(cost, white, method="L-BFGS-B", bounds=[(-4, 4)] * len(white)).x.round(2)
        return {name: np.asarray(value) for name, value in unpack(white).items()}

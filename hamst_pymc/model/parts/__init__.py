"""The parts of the model. A new one is a file in this folder and a line in ``PARTS``."""

from hamst_pymc.model.parts import (
    deformation,
    drift,
    dynamics,
    family,
    geometry,
    groups,
    local_range,
    mass,
    noise,
    patterns,
    potential,
    regression,
    site_geometry,
    site_noise,
    splines,
    tails,
    transport,
    volatility,
)
from hamst_pymc.model.parts.base import Part

PARTS: tuple[type[Part], ...] = (
    noise.Noise,
    dynamics.Dynamics,
    potential.Potential,
    regression.Regression,
    splines.Splines,
    groups.Groups,
    drift.Drift,
    mass.Mass,
    local_range.LocalRange,
    site_noise.SiteNoise,
    geometry.Geometry,
    deformation.Deformation,
    site_geometry.SiteGeometry,
    transport.Transport,
    patterns.Patterns,
    volatility.Volatility,
    tails.Tails,
    family.FamilyParameters,
)

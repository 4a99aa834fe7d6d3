"""The shape of the noises' correlation: its smoothness, its direction, and covariates that count as distance."""

from typing import ClassVar

from hamst_pymc.model.options import Options
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import LogNormal, Normal, PowerNormal, Prior
from hamst_pymc.model.process.equations import Values
from hamst_pymc.model.setting import Setting
from hamst_pymc.model.space.stretch import DIRECTIONS, Stretch
from hamst_pymc.runtime.types import Array, ArrayModule, Tensors


class Geometry(Part[Setting]):
    """The correlation exp(-(d / length) ** power), where d is distance after a linear map."""

    switch = "anisotropy"
    units: ClassVar[dict[str, str]] = {
        "power": "1",
        "anisotropy": "log ratio of ranges",
        "axis_weight": "distance_unit for each sd of the covariate",
    }

    def __init__(self, frame: Setting) -> None:
        super().__init__(frame)
        self.stretch = Stretch("", frame.n_plain, frame.located.shape[1])

    @classmethod
    def wanted(cls, options: Options) -> bool:
        """Say whether the model has anisotropy, covariates as axes, or a learned smoothness."""
        return bool(options.anisotropy or options.axes or options.smoothness == "learned")

    def priors(self) -> dict[str, Prior | Array]:
        """Centre the priors on an exponential correlation that only plain distance enters."""
        options = self.options
        priors: dict[str, Prior | Array] = {"power": PowerNormal(0.0, 1.0)} if options.smoothness == "learned" else {}
        if options.anisotropy:
            priors |= {"anisotropy": Normal(0.0, 0.5)}
        return priors | ({"axis_weight": LogNormal(-2.5, 1.25)} if options.axes else {})

    def labels(self) -> dict[str, tuple[str, list[str]]]:
        """Name the directions and the covariates."""
        return {"anisotropy": ("direction", DIRECTIONS), "axis_weight": ("axis", list(self.options.axes))}

    @property
    def needs(self) -> tuple[str, ...]:
        """The parameters of the map; the equations read ``power`` themselves."""
        return tuple(self.labels())

    def inputs(self, p: Values, positions: Array, xp: ArrayModule) -> Tensors:
        """Return the linear map that stretches the positions."""
        return {"stretch": self.stretch.matrix(p, xp)} if self.options.anisotropy or self.options.axes else {}

"""Volatility: one factor on all the noises at a time, the volatility, follows the season and the regional level."""

from typing import ClassVar

from hamst_pymc.model.frame import Frame
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import Normal, Prior
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Array, ArrayModule, Tensors


class Volatility(Part[Frame]):
    """The log volatility is linear in the season's first harmonic, and quadratic in the squashed regional anomaly.

    That anomaly is measured from the least-squares mean. From the sampled one, the many contrasts that inform the
    volatility would drag the intercept and the season away from the values themselves. Counts do not reveal that
    anomaly, and the cells of a long gap would move to suit the volatility, so for them it follows the season alone.
    """

    switch = "volatility"
    units: ClassVar[dict[str, str]] = {"volatility": "log factor on the variance"}
    couples_sites = True

    def __init__(self, frame: Frame) -> None:
        super().__init__(frame)
        self.columns = frame.mean.common_columns(frame.positions)
        self.drivers = [*([] if self.options.discrete else ["level", "level squared"]), *frame.mean.harmonic_names[:2]]

    def priors(self) -> dict[str, Prior | Array]:
        """Shrink toward a constant volatility."""
        return {"volatility": Normal(0.0, 0.4)} if self.drivers else {}

    def labels(self) -> dict[str, tuple[str, list[str]]]:
        """Name what drives the volatility."""
        return {"volatility": ("driver", self.drivers)}

    @property
    def needs(self) -> tuple[str, ...]:
        """The coefficients, and those of the mean that all sites share."""
        return "volatility", "added_level", *self.columns

    def inputs(self, p: Values, positions: Array, xp: ArrayModule) -> Tensors:
        """Return the volatility's terms."""
        frame = self.frame
        columns = self.columns if positions is frame.positions else frame.mean.common_columns(positions)
        harmonics = columns["season"][:, :2] if "season" in columns else None
        seasonal = {} if harmonics is None else {"log_heat": xp.dot(harmonics, p["volatility"][-harmonics.shape[1] :])}
        if self.options.discrete:
            return seasonal
        offsets = (xp.dot(column, p[name] - frame.guess[name]) for name, column in columns.items())
        offset = sum(offsets, p.get("added_level", 0.0))
        return {"volatility_by_level": p["volatility"][:2] * 1.0, "level_offset": offset, **seasonal}

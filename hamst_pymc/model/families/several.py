"""The families of several variables side by side, as the sampler and the filter ask for them."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np

from hamst_pymc.model.families.base import Family
from hamst_pymc.model.names import Namespace
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.kernels.evidence import BELOW, EVIDENCE_SIZE
from hamst_pymc.runtime.types import Array


class Families:
    """One family for each variable, whose columns are those with its number among the ``variables`` (series,).

    Arrays are (time, series), and `Family` documents them.
    """

    def __init__(self, families: Sequence[Family], names: Sequence[Namespace], variables: Array) -> None:
        self._families = families
        self._names = names
        self._variables = variables
        self._columns = [variables == number for number in range(len(families))]
        self.discrete = any(family.discrete for family in families)
        self.newton_step = max(family.newton_step for family in families)

    def _joined(self, each: Sequence[Array]) -> Array:
        joined = np.empty((len(each[0]), len(self._variables), *each[0].shape[2:]), each[0].dtype)
        for columns, own in zip(self._columns, each, strict=True):
            joined[:, columns] = own
        return joined

    @cached_property
    def readings(self) -> Array:
        """The counts or the transformed values."""
        return self._joined([family.readings for family in self._families])

    @cached_property
    def truncation(self) -> Array:
        """The side of its limit on which each truncated cell lies."""
        return self._joined([family.truncation for family in self._families])

    @cached_property
    def indirect(self) -> Array:
        """The cells that have a likelihood."""
        return self._joined([family.indirect for family in self._families])

    @cached_property
    def anchors(self) -> Array:
        """The z from which the filter measures each partial cell."""
        return self._joined([family.anchors for family in self._families])

    @cached_property
    def intervals(self) -> Array:
        """The least and the most (2, time, series) that z can be."""
        return np.array([self._joined([family.intervals[end] for family in self._families]) for end in (0, 1)])

    def at(self, cells: tuple[slice, Any]) -> "Families":
        """Select some rows, and the series with some indices."""
        rows, series = cells
        within = np.zeros(len(self._variables), dtype=int)
        for columns in self._columns:
            within[columns] = np.arange(columns.sum())
        pairs = zip(self._families, self._columns, strict=True)
        chosen = [family.at((rows, within[series][columns[series]])) for family, columns in pairs]
        return Families(chosen, self._names, self._variables[series])

    def expansion_points(self, stand_ins: Array) -> Array:
        """Return the z around which each partial cell's likelihood is first taken to be Gaussian."""
        pairs = zip(self._families, self._columns, strict=True)
        return self._joined([family.expansion_points(stand_ins[:, columns]) for family, columns in pairs])

    def slope_and_weight(self, z: Array, p: Values) -> tuple[Array, Array]:
        """Return the log likelihood's slope in ``z``, and minus its curvature."""
        slopes, weights = np.zeros((2, *z.shape))
        for family, names, columns in zip(self._families, self._names, self._columns, strict=True):
            if family.indirect.any():
                slopes[:, columns], weights[:, columns] = family.slope_and_weight(z[:, columns], names.own(p))
        return slopes, weights

    def evidence(self, p: Values, scale: Array | float) -> Array | None:
        """Return any partial cells (time, series, entry) as the kernels take them, for z over ``scale`` (series,)."""
        scales = np.broadcast_to(scale, self._variables.shape)
        evidence = None
        for family, names, columns in zip(self._families, self._names, self._columns, strict=True):
            if (own := family.evidence(names.own(p), scales[columns])) is not None:
                evidence = np.full((*self.readings.shape, EVIDENCE_SIZE), BELOW) if evidence is None else evidence
                evidence[:, columns] = own
        return evidence

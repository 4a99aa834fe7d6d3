"""The mean as a linear function of one vector: the coefficients, the sites' random effects and the drift.

A term that varies by site is a curve over time, times an amplitude at each site. Its entries in the vector are the
amplitudes' spatial modes. Any other term is a column (time, site), with one entry that all the sites share.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hamst_pymc.model.base_design import BaseDesign, Member
from hamst_pymc.model.design import Design
from hamst_pymc.model.priors.distributions import Normal
from hamst_pymc.model.priors.fields import Field
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.nested_basis import side_by_side, with_constant
from hamst_pymc.runtime.types import Array, Tensor


class Prior(NamedTuple):
    """The Gaussian prior of the vector, whose ``precisions`` (entry,) are zero where one of the ``dense`` ones acts."""

    mean: Array
    precisions: Array
    dense: list[tuple[Array, Array]]  # some entries, and the inverse of the Cholesky factor of their covariance


class _Columns(NamedTuple):
    """Shared columns (time, site or 1, entry) at some ``series``. They are zero at all the others."""

    values: Array
    series: slice

    def at(self, row: int, sites: Array) -> Array:
        """Return one ``row`` (site, entry) at any ``sites``."""
        inside = (self.series.start <= sites) & (sites < self.series.stop)
        return self.values[row, (sites - self.series.start) % self.values.shape[1]] * inside[:, None]


def _whitening(covariance: Array) -> Array:
    return lapack.dtrtri(np.linalg.cholesky(covariance), lower=True)[0]


def _basis_of(design: Design) -> Tensor:
    space = design.unknowns.space
    return with_constant(space.basis if space else np.zeros((len(design.fitted), 0)))


class LinearTerms:
    """Lays out the modes (curve, mode), and then the shared entries. Each variable's first mode is its constant.

    ``curves`` (time, curve) are the same at all sites, and the ``slopes`` (time, site, curve) after them are not.
    The shared columns end with any ``further`` ones (time, site, entry) that belong to no variable of the model.
    """

    def __init__(self, design: BaseDesign, further: Array | None = None) -> None:
        self.design = design
        n_times, n_sites = design.values.shape
        bases = [_basis_of(member.design) for member in design.members]
        self.basis = side_by_side(bases)
        ends = np.cumsum([0, *(basis.shape[1] for basis in bases)])
        modes = [np.arange(first, last) for first, last in pairwise(ends)]

        self.entries: dict[str, Array] = {}  # of each variable, in its shape
        self._fields: dict[str, tuple[Member, Field]] = {}
        self._curves: list[Array] = []
        self._columns: dict[str, _Columns] = {}
        for member, own_modes in zip(design.members, modes, strict=True):
            self._add(member, own_modes)
        self.curves = np.reshape(self._curves, (-1, n_times)).T
        slopes: list[Array] = []
        for member, own_modes in zip(design.members, modes, strict=True):
            for name, values in member.design.mean.fitted.slopes.items():
                first = (len(self._curves) + len(slopes)) * ends[-1]
                self.entries[member.names.full(f"{name}_modes")] = first + own_modes[1:]
                slopes.append(np.zeros((n_times, n_sites)))
                slopes[-1][:, member.columns] = values
        self.slopes = np.moveaxis(np.reshape(slopes, (-1, n_times, n_sites)), 0, 2)
        self.n_curves = len(self._curves) + len(slopes)

        self.first_shared = self.size = int(self.n_curves * ends[-1])
        for name, (values, _) in self._columns.items():
            shape = self._fields[name][1].shape if name in self._fields else design.unknowns.shape(name)
            self.entries[name] = self.size + np.arange(values.shape[2]).reshape(shape)
            self.size += values.shape[2]
        if further is not None:
            self._columns["further"] = _Columns(further, slice(0, n_sites))
            self.size += further.shape[2]

        # A variable with another prior, or one that a modeller's terms read, is held at its value in each draw.
        read = design.additions.reads if design.additions else set()
        normal = {name for name, prior in design.unknowns.priors.items() if type(prior) is Normal}
        linked = design.linked_effects
        for names in map(linked.modes, linked.effects) if linked else ():
            read = read.union(names) if read.intersection(names) else read
        self.drawn = [name for name in self.entries if name not in read and (name in normal or name in self._fields)]
        self.free = np.zeros(self.size, dtype=bool)
        for name in self.drawn:
            self.free[self.entries[name]] = True

    def _first_entry(self, curve: Array) -> int:
        """Return where a ``curve``'s modes begin. Variables that have the same curve share it."""
        index = next((k for k, own in enumerate(self._curves) if np.array_equal(own, curve) and own.any()), None)
        if index is None:
            index = len(self._curves)
            self._curves.append(curve)
        return index * self.basis.shape[1]

    def _add(self, member: Member, modes: Array) -> None:
        """Take in one variable's curves, whose amplitudes have these ``modes``, and its columns."""
        unknowns = member.design.unknowns
        regressors = member.design.mean.fitted
        columns = {name: values for name, values in regressors.columns.items() if name in unknowns.priors}
        for field in unknowns.fields:
            name = member.names.full(field.modes)
            if field.curves is not None and field.shape[1] > 1:
                self.entries[name] = np.array([self._first_entry(curve) + modes for curve in field.curves.T])
            elif field.curves is not None:
                columns[field.modes] = field.curves[:, None] / np.sqrt(len(field.basis))
            elif field.name in regressors.loadings:
                self.entries[name] = self._first_entry(regressors.loadings[field.name]) + modes[1:]
            elif field.name in regressors.columns:
                columns[field.modes] = regressors.columns[field.name]
            elif field.name not in regressors.slopes:
                continue
            self._fields[name] = member, field
        self._columns |= {member.names.full(name): _Columns(own, member.columns) for name, own in columns.items()}

    def shared_columns(self, row: int, sites: Array) -> Array:
        """Return the columns (site, entry) of one ``row``, at some ``sites``."""
        return np.hstack([np.zeros((len(sites), 0)), *(own.at(row, sites) for own in self._columns.values())])

    def vector(self, p: Values) -> Array:
        """Return the vector (entry,) of the parameters ``p``, with zeros for any further columns."""
        vector = np.zeros(self.size)
        for name, entries in self.entries.items():
            vector[entries] = p[name]
        return vector

    def variables(self, vector: Array) -> dict[str, Array]:
        """Return the variables that are drawn, from their ``vector`` (entry,)."""
        return {name: vector[self.entries[name]] for name in self.drawn}

    def prior(self, p: Values) -> Prior:
        """Return the prior of the entries that are drawn, given the other parameters ``p``."""
        unknowns = self.design.unknowns
        prior = Prior(np.zeros(self.size), np.zeros(self.size), [])
        for name in self.drawn:
            if isinstance(normal := unknowns.priors.get(name), Normal):
                prior.mean[self.entries[name]] = normal.mu
                prior.precisions[self.entries[name]] = normal.sigma**-2
        left = [name for name in self.drawn if name in self._fields]
        if linked := self.design.linked_effects:
            for effect, covariance in linked.covariances(p).items():
                names = [name for name in linked.modes(effect) if name in left]
                if names:
                    prior.dense.append((np.concatenate([self.entries[name] for name in names]), _whitening(covariance)))
                    left = [name for name in left if name not in names]
        smooth: dict[Member, Array] = {}
        for name in left:
            member, field = self._fields[name]
            own = member.own(p)
            if field.space:
                if member not in smooth:
                    smooth[member] = field.space.mode_correlation(own)
                prior.dense.append((self.entries[name], _whitening(field.covariance(own, smooth[member]))))
            else:
                prior.precisions[self.entries[name]] = 1 / field.variances(own)
        return prior

    def at_sites(self, vectors: Array) -> tuple[Array, Array]:
        """Split ``vectors`` (entry, draw) into the amplitudes (site, curve, draw) and the shared entries."""
        n_sites, n_modes = self.basis.shape
        n_draws = vectors.shape[1]
        modes = vectors[: self.first_shared].reshape(self.n_curves, n_modes, n_draws).swapaxes(0, 1)
        amplitudes = self.basis @ modes.reshape(n_modes, -1)
        return amplitudes.reshape(n_sites, self.n_curves, n_draws), vectors[self.first_shared :]

    def from_sites(self, amplitudes: Array, shared: Array) -> Array:
        """Apply the transpose of ``at_sites``."""
        n_sites, n_curves, n_draws = amplitudes.shape
        modes = (amplitudes.reshape(n_sites, -1).T @ self.basis).reshape(n_curves, n_draws, self.basis.shape[1])
        return np.vstack([modes.swapaxes(1, 2).reshape(-1, n_draws), shared])

"""The mean as a linear function of one vector: the coefficients, the sites' random effects and the drift.

A term that varies by site is a curve over time, times an amplitude at each site. Its entries in the vector are the
amplitudes' spatial modes. Any other term is a column (time, site), with one entry that all the sites share.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from hamst_pymc.model.design import Design
from hamst_pymc.model.priors.distributions import Normal
from hamst_pymc.model.priors.fields import Field
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.nested_basis import with_constant
from hamst_pymc.runtime.types import Array


class Prior(NamedTuple):
    """The Gaussian prior of the vector, whose ``precisions`` (entry,) are zero where one of the ``dense`` ones acts."""

    mean: Array
    precisions: Array
    dense: list[tuple[Array, Array]]  # some entries, and the inverse of the Cholesky factor of their covariance


class LinearTerms:
    """Lays out the modes (curve, mode), and then the shared entries. The first mode is the constant.

    ``curves`` (time, curve) are the same at all sites, and the ``slopes`` (time, site, curve) after them are not.
    ``columns`` are (time, site or 1, entry), and end with any ``further`` ones that belong to no variable.
    """

    def __init__(self, design: Design, further: Array | None = None) -> None:
        self.design = design
        n_times, n_sites = design.values.shape
        regressors = design.mean.fitted
        fields = {field.name: field for field in design.unknowns.fields}
        space = design.unknowns.space
        self.basis = with_constant(space.basis if space else np.zeros((n_sites, 0)))
        n_modes = self.basis.shape[1]

        self.fields: list[Field] = []
        self.entries: dict[str, Array] = {}  # of each variable, in its shape
        curves: list[Array] = []
        columns = {name: values for name, values in regressors.columns.items() if name in design.unknowns.priors}
        for field in fields.values():
            first = len(curves) * n_modes
            if field.curves is not None and field.shape[1] > 1:
                self.entries[field.modes] = first + np.arange(np.prod(field.shape)).reshape(field.shape)
                curves.extend(field.curves.T)
            elif field.curves is not None:
                columns[field.modes] = field.curves[:, None] / np.sqrt(n_sites)
            elif field.name in regressors.loadings:
                self.entries[field.modes] = first + np.arange(1, n_modes)
                curves.append(regressors.loadings[field.name])
            elif field.name in regressors.columns:
                columns[field.modes] = regressors.columns[field.name]
            elif field.name not in regressors.slopes:
                continue
            self.fields.append(field)
        for index, name in enumerate(regressors.slopes, len(curves)):
            self.entries[fields[name].modes] = index * n_modes + np.arange(1, n_modes)
        self.curves = np.reshape(curves, (-1, n_times)).T
        self.slopes = np.moveaxis(np.reshape([*regressors.slopes.values()], (-1, n_times, n_sites)), 0, 2)
        self.n_curves = len(curves) + len(regressors.slopes)

        self.first_shared = self.size = self.n_curves * n_modes
        shapes = {field.modes: field.shape for field in self.fields}
        for name, values in columns.items():
            shape = shapes[name] if name in shapes else design.unknowns.shape(name)
            self.entries[name] = self.size + np.arange(values.shape[2]).reshape(shape)
            self.size += values.shape[2]
        self.columns = [*columns.values()]
        if further is not None:
            self.columns.append(further)
            self.size += further.shape[2]

        # A variable with another prior, or one that a modeller's terms read, is held at its value in each draw.
        read = design.additions.reads if design.additions else set()
        normal = {name for name, prior in design.unknowns.priors.items() if type(prior) is Normal}
        self.drawn = [name for name in self.entries if name not in read and (name in normal or name in shapes)]
        self.free = np.zeros(self.size, dtype=bool)
        for name in self.drawn:
            self.free[self.entries[name]] = True

    def shared_columns(self, row: int, sites: Array) -> Array:
        """Return the columns (site, entry) of one ``row``, at some ``sites``."""
        pieces = [columns[row, sites % columns.shape[1]] for columns in self.columns]
        return np.hstack([np.zeros((len(sites), 0)), *pieces])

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
        smooth = unknowns.space.mode_correlation(p) if unknowns.space and unknowns.space.learned else None
        for field in self.fields:
            if field.modes not in self.drawn:
                continue
            if field.space:
                root = np.linalg.cholesky(field.covariance(p, smooth))
                prior.dense.append((self.entries[field.modes], lapack.dtrtri(root, lower=True)[0]))
            else:
                prior.precisions[self.entries[field.modes]] = 1 / field.variances(p)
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

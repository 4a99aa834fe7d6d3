"""Joint draws of the mean's linear terms, given each draw of the other parameters.

As in INLA, those terms are Gaussian given the rest. Their precision is the data's information, which is taken at one
typical point, plus each draw's own prior precision. A draw solves the normal equations with a random right side
(perturbation-optimisation, of Papandreou and Yuille, 2010), by preconditioned conjugate gradients.
"""

from collections.abc import Sequence

import numpy as np

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.process.equations import Values
from hamst_pymc.numerics.conjugate_gradients import conjugate_gradients
from hamst_pymc.runtime.threads import Mapper, in_threads
from hamst_pymc.runtime.types import Array
from hamst_pymc.sampling.mean.information import Cells, Information, block_information
from hamst_pymc.sampling.mean.terms import LinearTerms, Prior

_OWN_MEAN_COLUMNS = 12
_BATCH = 50  # draws that are solved for together


class _Priors:
    """The priors of several draws, which act on arrays (entry, draw)."""

    def __init__(self, priors: list[Prior]) -> None:
        self.mean = priors[0].mean[:, None]
        self.precisions = np.column_stack([prior.precisions for prior in priors])
        self.roots = [
            (entries, np.stack([prior.dense[index][1] for prior in priors]))
            for index, (entries, _) in enumerate(priors[0].dense)
        ]
        self.dense = [(entries, roots.mT @ roots) for entries, roots in self.roots]

    def diagonal(self) -> Array:
        diagonal = self.precisions.copy()
        for entries, matrices in self.dense:
            diagonal[entries] = matrices.diagonal(axis1=1, axis2=2).T
        return diagonal

    def times(self, vectors: Array) -> Array:
        product = self.precisions * vectors
        for entries, matrices in self.dense:
            product[entries] = np.vecdot(matrices, vectors[entries].T[:, None]).T
        return product

    def noise(self, rng: np.random.Generator) -> Array:
        """Draw vectors whose covariance is the precision."""
        normals = rng.standard_normal(self.precisions.shape)
        noise = np.sqrt(self.precisions) * normals
        for entries, roots in self.roots:
            noise[entries] = np.vecdot(roots.mT, normals[entries].T[:, None]).T
        return noise


class ConditionalMean:
    """The information at the parameters ``p`` and their complete ``anomalies``. ``mapper`` shares out the blocks.

    A modeller's own mean is not linear. It enters as the few columns that span its values at some ``draws``.
    """

    def __init__(
        self, design: BaseDesign, p: Values, anomalies: Array, draws: Sequence[Values], mapper: Mapper
    ) -> None:
        self.design = design
        self.centre = p
        self._own_columns = np.zeros((design.values.size, 0))
        if design.options.own_means:
            changes = np.column_stack([self._own_change(draw) for draw in draws[:_OWN_MEAN_COLUMNS]])
            self._own_columns = np.linalg.qr(changes)[0]
        self.terms = terms = LinearTerms(design, self._own_columns.reshape(*design.values.shape, -1))
        q = design.process.given(design.process.inputs(p), anomalies)
        cells = Cells.of(design, p, anomalies)
        self.blocks: list[Information] = list(
            mapper(lambda own: block_information(terms, q, cells, own), design.blocks)
        )
        self.score = self._gathered([block.score[:, None] for block in self.blocks])
        self._prepare_preconditioner(_Priors([terms.prior(p)]).diagonal()[:, 0])

    def _own_change(self, p: Values) -> Array:
        change = np.zeros(self.design.values.shape)
        for member in self.design.members:
            if own := member.design.mean.fitted.own:
                change[:, member.columns] = (own(p) - own(self.centre)) / member.design.scale
        return change.ravel()

    def _gathered(self, by_block: Sequence[Array]) -> Array:
        """Sum each block's vectors into vectors (entry, draw)."""
        terms = self.terms
        n_draws = by_block[0].shape[1]
        amplitudes = np.zeros((len(terms.basis), terms.n_curves, n_draws))
        shared = np.zeros((terms.size - terms.first_shared, n_draws))
        for block, vectors in zip(self.blocks, by_block, strict=True):
            n_amplitudes = len(block.sites) * terms.n_curves
            amplitudes[block.sites] += vectors[:n_amplitudes].reshape(len(block.sites), terms.n_curves, n_draws)
            shared += vectors[n_amplitudes:]
        return terms.from_sites(amplitudes, shared)

    def _information_times(self, vectors: Array) -> Array:
        amplitudes, shared = self.terms.at_sites(vectors)
        products = []
        for block in self.blocks:
            own = np.vstack([amplitudes[block.sites].reshape(-1, vectors.shape[1]), shared])
            products.append(block.root @ (block.root.T @ own))
        return self._gathered(products)

    def _prepare_preconditioner(self, prior_precisions: Array) -> None:
        """Invert the precision among each mode's curves, and among the shared entries."""
        terms = self.terms
        n_curves = terms.n_curves
        by_mode = np.zeros((terms.basis.shape[1], n_curves, n_curves))
        shared = np.zeros((terms.size - terms.first_shared,) * 2)
        for sites, root, _ in self.blocks:
            n_amplitudes = len(sites) * n_curves
            rows = (sites[:, None] == np.arange(len(terms.basis))) * 1.0 @ terms.basis
            used = np.flatnonzero(rows.any(axis=0))
            matrix = (root[:n_amplitudes] @ root[:n_amplitudes].T).reshape(len(sites), n_curves, len(sites), n_curves)
            pairs = rows[:, None, used] * rows[None, :, used]
            by_mode[used] += np.tensordot(pairs, matrix, ([0, 1], [0, 2]))
            shared += root[n_amplitudes:] @ root[n_amplitudes:].T
        mode_entries = np.arange(terms.first_shared).reshape(n_curves, len(by_mode)).T
        shared_entries = np.arange(terms.first_shared, terms.size)[None]
        self._inverses = []
        self._information = np.zeros(terms.size)
        for entries, matrices in ((mode_entries, by_mode), (shared_entries, shared[None])):
            self._information[entries] = matrices.diagonal(axis1=1, axis2=2)
            free = terms.free[entries]
            matrices = matrices * free[:, None] * free[:, :, None]
            diagonals = np.where(free, prior_precisions[entries], 1.0)[:, None] * np.eye(entries.shape[1])
            self._inverses.append((entries, np.linalg.inv(matrices + diagonals)))
        self._diagonal = np.where(terms.free, self._information + prior_precisions, 1.0)

    def _departures(self, p: Values) -> Array:
        """Return how far the entries that are held lie from the centre's."""
        departures = (self.terms.vector(p) - self.terms.vector(self.centre)) * ~self.terms.free
        if n_columns := self._own_columns.shape[1]:
            departures[-n_columns:] = self._own_change(p) @ self._own_columns
        return departures

    def draw_in_batches(
        self, draws: Sequence[Values], rng: np.random.Generator, cores: int
    ) -> tuple[list[dict[str, Array]], bool]:
        """Do what `draw` does, for a batch at a time on each of so many ``cores``."""
        batches = [draws[first : first + _BATCH] for first in range(0, len(draws), _BATCH)]
        jobs = zip(batches, rng.spawn(len(batches)), strict=True)
        results = in_threads(lambda job: self.draw(*job), jobs, cores, "Drawing the mean")
        return [terms for batch, _ in results for terms in batch], all(converged for _, converged in results)

    def draw(self, draws: Sequence[Values], rng: np.random.Generator) -> tuple[list[dict[str, Array]], bool]:
        """Return new linear terms for each of some ``draws`` of the parameters, and whether the solver converged."""
        terms = self.terms
        free = terms.free[:, None]
        priors = _Priors([terms.prior(p) for p in draws])
        centre = terms.vector(self.centre)[:, None]
        noises = [block.root @ rng.standard_normal((block.root.shape[1], len(draws))) for block in self.blocks]
        right = self.score + self._gathered(noises) + priors.noise(rng)
        right -= priors.times(np.repeat(centre - priors.mean, len(draws), axis=1))
        right -= self._information_times(np.column_stack([self._departures(p) for p in draws]))
        scales = np.sqrt(self._diagonal[:, None] / np.where(free, self._information[:, None] + priors.diagonal(), 1.0))

        def precision_times(vectors: Array) -> Array:
            return free * (self._information_times(vectors) + priors.times(vectors))

        def preconditioned(vectors: Array) -> Array:
            vectors = scales * vectors
            for entries, inverses in self._inverses:
                vectors[entries] = inverses @ vectors[entries]
            return scales * vectors

        moves, converged = conjugate_gradients(precision_times, preconditioned, free * right)
        return [terms.variables(vector) for vector in (centre + moves).T], converged

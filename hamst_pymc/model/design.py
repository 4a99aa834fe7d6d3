"""Everything that a panel and a set of options determine about a model, as plain arrays."""

from copy import copy
from dataclasses import replace
from functools import cached_property

import numpy as np

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.graph.additions import Additions
from hamst_pymc.model.mean.own_mean import UNIT
from hamst_pymc.model.mean.regressors import Mean
from hamst_pymc.model.names import MISSING, is_added
from hamst_pymc.model.options import Options
from hamst_pymc.model.parts import PARTS
from hamst_pymc.model.parts.noise import shares
from hamst_pymc.model.parts.potential import force_range
from hamst_pymc.model.priors.distributions import InverseGamma
from hamst_pymc.model.priors.unknowns import Unknowns
from hamst_pymc.model.process.equations import Equations, Layout, Term, Values
from hamst_pymc.model.process.process import Process
from hamst_pymc.numerics.blocks import Block, ordered_blocks
from hamst_pymc.numerics.kernels.system import System
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor, Tensors


def with_added_mean(p: Values, added: Tensor) -> Tensors:
    """Put beside the parameters what the parts add to the mean (time, site), and its mean over the sites."""
    return {**p, "added_mean": added, "added_level": added.mean(axis=1)}


class Design(Frame):
    """A frame of data, with the parts of its model and what follows from them. It is never changed."""

    additions: Additions | None = None  # what a modeller has added to the model

    def __init__(
        self,
        panel: Panel,
        options: Options,
        set_aside: Array | None = None,
        base: Frame | None = None,
        mean: Mean | None = None,
    ) -> None:
        super().__init__(panel, options, set_aside, base, mean)
        options = self.options
        self.parts = [kind(self) for kind in PARTS if kind.wanted(options)]
        for index, part in enumerate(self.parts):
            part.follow(self.parts[:index])
        self.mean_parts = [part for part in self.parts if part.adds_to_mean]
        terms: tuple[Term, ...] = ()
        for part in self.parts:
            terms = part.terms(terms)
        smoothness = 0.5 if options.smoothness == "learned" else options.smoothness
        self.equations = Equations(
            terms,
            smoothness,
            latent=options.variant == "gp",
            force_range=force_range(self),
            kernel=options.potential_kernel,
            leapfrog=options.variant == "paper" or options.revision < 4,
        )
        self.unknowns = Unknowns(self, self.parts, shares(options))
        self.constants = self.unknowns.fixed | {k: v for part in self.parts for k, v in part.constants().items()}
        if UNIT in self.guess:
            self.constants[UNIT] = self.guess[UNIT]
        # A site's cells after its ``last`` row act on nothing that was observed. The other missing ones are gaps.
        self.last = len(self.values) - 1 - (~self.missing | self.partial)[::-1].argmax(axis=0)
        # The split filter needs whole rows, and a few more gaps cost less than drawing the last row by itself.
        if options.splits or any(part.couples_sites for part in self.parts):
            self.last[:] = self.last.max()
        self.gaps = self.missing & (np.arange(len(self.values))[:, None] <= self.last)

    def with_additions(self, options: Options, additions: Additions | None) -> "Design":
        """Return the same design with a modeller's ``additions``, and the ``options`` that name them."""
        other = copy(self)
        other.options = options
        other.additions = additions
        return other

    def with_values(self, values: Array) -> "Design":
        """Return the same design, with the same scaling, for other transformed ``values`` (time, site)."""
        other = copy(self)
        other.values = values
        other.readings = np.where(self.missing, self.readings, values)
        other.stand_ins = np.where(self.missing, self.stand_ins, values)
        return other

    @property
    def variable_names(self) -> list[str]:
        """The names of all the variables that the library may put in a PyMC model."""
        parameters = [name for name in self.unknowns.names if not is_added(name)]
        observed = [] if self.missing.all() else ["y_observed"]
        if self.indirect.any():
            observed.append(self.family.observed_name)
        momentum = ["x"] if self.has_momentum else []
        return [*parameters, *self.unknowns.derived_names(), "y", MISSING, *observed, *momentum]

    @cached_property
    def blocks(self) -> list[Block]:
        """The blocks in which gaps are mapped, times are scored and predictions are made; perhaps a single one."""
        return ordered_blocks(self.points, int(self.options.prediction_block_size or len(self.points)))

    @cached_property
    def likelihood_blocks(self) -> list[Block]:
        """The blocks of the likelihood; a single one if it is exact."""
        if self.options.block_size == self.options.prediction_block_size:
            return self.blocks
        return ordered_blocks(self.points, self.block_size or len(self.points))

    @property
    def block_size(self) -> int | None:
        """The number of sites in a block of the likelihood, or None for all."""
        return None if self.options.block_size is None else int(self.options.block_size)

    @cached_property
    def process(self) -> Process:
        """The equations over the blocks, at the fitted times."""
        layout = Layout(self.located, np.diff(self.positions), self.n_plain)
        return Process(self.equations, layout, self.blocks, self.positions, self.parts, self.likelihood_blocks)

    @property
    def exact(self) -> bool:
        """Whether one block of the likelihood holds every site."""
        return self.block_size is None or self.block_size >= len(self.fitted)

    @property
    def in_blocks(self) -> bool:
        """Whether the likelihood or the predictions take the sites in blocks."""
        return not self.exact or len(self.blocks) > 1

    @property
    def has_momentum(self) -> bool:
        """Whether the PyMC model has the momentum as a variable."""
        return not self.in_blocks and self.options.variant != "gp"

    @property
    def has_trailing_cells(self) -> bool:
        """Whether some cells come after all that could depend on them."""
        return bool(self.last.min() < len(self.values) - 1)

    @property
    def conjugate(self) -> dict[str, InverseGamma]:
        """The priors of the variances that are conjugate given the momentum."""
        return self.unknowns.conjugate() if self.has_momentum else {}

    def before_updates(self) -> "Design":
        """Return the design of the times that the parameters were fitted to."""
        if self.base is None:
            return self
        return Design(self.base.panel, self.options, self.base.set_aside).with_additions(self.options, self.additions)

    def parameters(self, variables: Values, xp: ArrayModule = np, replaced: Values | None = None) -> Tensors:
        """Return every parameter, given the values of the random variables and of any ``replaced`` derived ones."""
        raw = {**self.constants, **variables}
        p = {**raw, **self.unknowns.derived(raw, xp), **(replaced or {})}
        return with_added_mean(p, self.added_mean(p, self.positions, xp)) if self.mean_parts else p

    def added_mean(self, p: Values, positions: Array, xp: ArrayModule = np) -> Tensor:
        """Return what the parts add to the regression (time, site) at calendar ``positions``."""
        return sum(part.added_mean(p, positions, xp) for part in self.mean_parts)

    def extended(self, p: Values, positions: Array, rng: np.random.Generator) -> Values:
        """Return ``p`` with the parts' mean drawn on to all ``positions``, which begin with the frame's."""
        for part in self.mean_parts:
            p = {**p, **part.extended(p, positions, rng)}
        return with_added_mean(p, self.added_mean(p, positions)) if self.mean_parts else p

    def anomalies(self, values: Array, p: Values) -> Array:
        """Standardise transformed ``values`` (time, site) and subtract the whole mean."""
        return self.departures(values, p) - p["added_mean"] if self.mean_parts else self.departures(values, p)

    def from_anomalies(self, anomalies: Tensor, p: Values, xp: ArrayModule = np) -> Tensor:
        """Undo ``anomalies``."""
        return (anomalies + self.mean.fitted.evaluate(p, xp) + p.get("added_mean", 0.0)) * self.scale + self.centre

    def system(self, p: Values, anomalies: Array) -> System:
        """Return the system of all sites, given complete ``anomalies`` (time, site)."""
        return self.process.system(self.process.given(self.process.inputs(p), anomalies))

    def indirect_log_kernel(self, p: Values, anomalies: Tensor, readings: Tensor = None) -> Tensor:
        """Return the indirect cells' log likelihood, but for a constant. ``readings`` (time, site) may be traced."""
        family = self.family if readings is None else replace(self.family, readings=readings)
        return family.at(self.indirect).log_kernel(self.from_anomalies(anomalies, p)[self.indirect], p).sum()

    def draw_fresh(self, p: Values, rng: np.random.Generator) -> tuple[Values, Array]:
        """Return ``p`` with whatever it has for each time drawn afresh, and anomalies (time, site) from the process."""
        n_times, n_sites = self.values.shape
        for part in self.parts:
            p = {**p, **part.later(p, 0, n_times, rng)}
        return p, self.process.draw(self.process.inputs(p), np.zeros((n_times, n_sites)), np.full(n_sites, -1), rng)[0]

    def draw_hidden(self, p: Values, anomalies: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """Return ``anomalies`` (time, site) with a draw of each site's trailing cells, and a draw of the momentum."""
        return self.process.draw(self.process.inputs(p), anomalies, self.last, rng)

    def completed_anomalies(self, p: Values) -> Array:
        """Return the anomalies (time, site), with the missing cells from the draw ``p``."""
        values = self.values.copy()
        values[self.missing] = p.get(MISSING, ())
        return self.anomalies(values, p)

"""Splitting a panel into what a fit sees and what it is scored on."""

from collections.abc import Mapping, Sequence
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.data.panel import Panel, has_data, sides, site_labels
from hamst_pymc.data.variables import Data, whole_network
from hamst_pymc.model.checks import MIN_TIMES
from hamst_pymc.model.families.base import Family
from hamst_pymc.model.options import Options
from hamst_pymc.model.values.censoring import as_censored, as_reported, cell_limits
from hamst_pymc.model.values.observations import family_of
from hamst_pymc.model.variable_options import by_variable
from hamst_pymc.numerics.blocks import compact_groups
from hamst_pymc.numerics.geometry import on_sphere
from hamst_pymc.runtime.types import Array, Label


class Fold(NamedTuple):
    """One variable's data for one fit, and the later times or the ``held_out`` sites that it is scored on."""

    panel: Panel  # the training rows, then the test rows
    first: int  # the first test row
    n_origins: int
    horizons: tuple[int, ...]
    held_out: tuple[Label, ...] = ()
    by_site: bool = False  # whether standard errors are over the held-out sites, and not over times
    options: Any = None  # those that say which events are scored

    @property
    def training(self) -> Panel:
        """What the fit sees."""
        return self.panel.isel(time=slice(self.first)).hide(self.held_out)

    @property
    def has_held_out_data(self) -> bool:
        """Whether there is anything to score at the held-out sites."""
        return bool(has_data(self.panel)[:, self.panel.sites.isin(self.held_out)].any())

    def targets(self, sites: Array) -> tuple[Array, Array, Array]:
        """Return, over (time, site): what to score against, `cell_limits` for the draws, and the censored sides."""
        panel = as_censored(self.panel.isel(site=sites), self.options.limits)
        return as_reported(panel), cell_limits(panel, self.options.limits), sides(panel)

    def family(self, sites: Array, options: Options) -> Family:
        """Return the data at these ``sites``, in the family of a model with these ``options``."""
        return family_of(as_censored(self.panel.isel(site=sites), options.limits), options)


class Split(NamedTuple):
    """One fit's fold of each variable."""

    folds: list[Fold]

    def _data(self, panels: list[Panel]) -> Data:
        variables = [fold.options.variable for fold in self.folds]
        return panels[0] if variables == [None] else dict(zip(variables, panels, strict=True))

    @property
    def training(self) -> Data:
        """What the fit sees."""
        return self._data([fold.training for fold in self.folds])

    @property
    def whole(self) -> Data:
        """The training rows, then the test rows."""
        return self._data([fold.panel for fold in self.folds])


def time_folds(panel: Panel, train: Any, horizons: tuple[int, ...], refit_every: int | None) -> list[Fold]:
    """Return a fold for each refit, or none if there are no ``horizons``."""
    if not horizons:
        return []
    n_times = len(panel.times)
    train = 0.75 if train is None else train
    first = int(train * n_times) if 0 < train < 1 else int(train)
    if horizons[0] < 1 or (refit_every is not None and refit_every < 1):
        raise ValueError("horizons and refit_every must be 1 or more.")
    if not MIN_TIMES <= first <= n_times - horizons[-1]:
        raise ValueError(
            f"train={train} must leave {MIN_TIMES} of the {n_times} times to fit, and {horizons[-1]} to test."
        )
    stride = refit_every or n_times
    return [
        Fold(panel.isel(time=slice(start + stride + horizons[-1] - 1)), start, stride, horizons)
        for start in range(first, n_times, stride)
    ]


def _spread_folds(panel: Panel, count: int) -> list[list[Label]]:
    """Deal the sites with data out in turn, neighbour after neighbour, so that each fold spans the network."""
    panel = panel.isel(site=has_data(panel).any(axis=0))
    if not 2 <= count <= len(panel.sites):
        raise ValueError(f"site_folds={count} must lie between 2 and the {len(panel.sites)} sites with data.")
    order = np.concatenate(compact_groups(on_sphere(panel.coords) if panel.geographic else panel.coords, 1))
    return [panel.sites[order[start::count]].tolist() for start in range(count)]


def _site_groups(panel: Panel, held_out: Sequence[Label], site_folds: int | Sequence[Any] | None) -> list[list[Label]]:
    """Return the one group of the ``held_out`` sites, or those of the ``site_folds``, or none."""
    groups: list[list[Label]]
    if site_folds is None:
        groups = [[held_out] if isinstance(held_out, str) else list(held_out)] if len(held_out) else []
    elif len(held_out):
        raise ValueError("Give held_out_sites= or site_folds=, but not both.")
    elif isinstance(site_folds, int | np.integer):
        groups = _spread_folds(panel, int(site_folds))
    else:
        groups = [list(group) if np.ndim(group) else [group] for group in site_folds]
        names = [name for group in groups for name in group]
        if len(names) < 2 or len(set(names)) < len(names) or not all(groups):
            raise ValueError("site_folds must list two or more sites, each in one fold, such as [['A', 'B'], ['C']].")
    return [site_labels(panel.sites, group) for group in groups]


def space_splits(panels: list[Panel], options: Options, held_out: Any, site_folds: Any) -> list[Split]:
    """Hold each group of sites out of all the variables' ``panels``, or else out of those that a dict names."""
    variables = [str(own.variable) for own in options.each]
    network = whole_network(dict(zip(variables, panels, strict=True)))
    if (
        isinstance(site_folds, Mapping)
        and len({len(_site_groups(network, (), own)) for own in site_folds.values()}) > 1
    ):
        raise ValueError("site_folds= must give each of its variables the same number of folds.")
    sites = by_variable("held_out_sites", held_out, variables)
    counts = by_variable("site_folds", site_folds, variables)
    each = [
        _site_groups(panel if isinstance(site_folds, Mapping) else network, sites.get(name, ()), counts.get(name))
        for name, panel in zip(variables, panels, strict=True)
    ]
    splits = []
    for groups in zip_longest(*each, fillvalue=()):
        folds = [
            Fold(panel, len(panel.times), 0, (), tuple(group), site_folds is not None, own)
            for panel, group, own in zip(panels, groups, options.each, strict=True)
        ]
        if any(has_data(fold.training).any(axis=0).sum() < 2 for fold in folds):
            raise ValueError("A fold must leave two or more sites with data to fit. Hold out fewer at once.")
        splits.append(Split(folds))
    return splits


def time_splits(
    panels: list[Panel], options: Options, train: Any, horizons: tuple[int, ...], refit_every: int | None
) -> list[Split]:
    """Return a split of the variables' ``panels`` for each refit, or none if there are no ``horizons``."""
    each = [
        [fold._replace(options=own) for fold in time_folds(panel, train, horizons, refit_every)]
        for panel, own in zip(panels, options.each, strict=True)
    ]
    return [Split(list(folds)) for folds in zip(*each, strict=True)]

"""A panel's covariates as arrays: numbers, or the codes of categories."""

from dataclasses import replace

import numpy as np
import pandas as pd

from hamst_pymc.data.dates.columns import part_named
from hamst_pymc.data.notes import listed
from hamst_pymc.data.panel import Panel, has_data
from hamst_pymc.data.readers.measurements import level_names
from hamst_pymc.data.readers.names import USUAL_NAMES, plain_name
from hamst_pymc.model.mean.factors import Lagged
from hamst_pymc.model.mean.holes import guess_at
from hamst_pymc.model.options import Options
from hamst_pymc.numerics.geometry import on_sphere
from hamst_pymc.runtime.types import Array

_DIGITS = 6  # of a position on the calendar
_MOST_HOLES = 0.5  # as a share of the cells that need the covariate


def position_axis(panel: Panel, name: str) -> int | None:
    """Return the column of the panel's ``coords`` that ``name`` stands for, unless a covariate has that name."""
    roles = ("lon", "lat") if panel.geographic else ("x", "y")
    axes = [axis for axis, role in enumerate(roles) if plain_name(name) in USUAL_NAMES[role]]
    return axes[0] if axes and name not in panel.covariates and name not in panel.categories else None


def part_of_time(panel: Panel, name: str) -> Array | None:
    """Return the values (time,) of a column that the panel's times were read from, such as the month."""
    columns = panel.reading.columns["time"] if panel.reading else None
    if name not in (columns or ()) or name in panel.covariates or name in panel.categories:
        return None
    times = panel.times
    part = part_named(name)
    if times.dtype.kind != "M":
        return times.to_numpy(dtype=float)
    if part == "week":  # a week is counted in the year of its fourth day
        return ((times + pd.Timedelta(days=3)).day_of_year.to_numpy() + 6) // 7 * 1.0
    return getattr(times, part.replace(" ", "_")).to_numpy(dtype=float) if part else None


def is_derived(panel: Panel, name: str) -> bool:
    """Say whether a covariate follows from a cell's position or time, so that nobody has to give it."""
    return position_axis(panel, name) is not None or part_of_time(panel, name) is not None


def at_positions(values: Array, known: Array, wanted: Array) -> Array:
    """Return the rows of ``values`` (time, site) at the ``wanted`` among their ``known`` positions, or else NaN."""
    rows = pd.Index(known.round(_DIGITS)).get_indexer(wanted.round(_DIGITS))
    return np.where(rows[:, None] >= 0, values[rows], np.nan)


def covariate(panel: Panel, name: str) -> Array:
    """Return one covariate (time, site), which may be one of the coordinates or a part of the time."""
    if name in panel.covariates:
        return panel.covariates[name]
    if isinstance(name, Lagged):
        if name.source in panel.categories:
            raise ValueError(f"The term {name} lags a category. Add the lagged category as a column of the table.")
        positions = panel.calendar.positions(panel.times)
        return at_positions(covariate(panel, name.source), positions, positions - name.steps)
    if (axis := position_axis(panel, name)) is not None:
        return np.broadcast_to(panel.coords[:, axis], panel.values.shape)
    if (part := part_of_time(panel, name)) is not None:
        return np.broadcast_to(part[:, None], panel.values.shape)
    if name not in panel.categories:
        raise ValueError(
            f"The panel has no numeric covariate {name!r}, nor such a category. "
            f"It has {[*panel.covariates, *panel.categories]}."
        )
    return panel.categories[name].codes


def changes_over_time(panel: Panel, name: str) -> bool:
    """Say whether a covariate has two values at any one site."""
    values = covariate(panel, name)
    return bool((np.fmax.reduce(values) > np.fmin.reduce(values)).any())


def as_codes(cells: object, name: str, levels: tuple[str, ...], is_open: bool = False) -> Array:
    """Return the codes of a category's ``cells``, with NaN for empty ones. If it ``is_open``, it takes new levels."""
    text = level_names(pd.Series(np.ravel(np.array(cells, dtype=object))), levels).fillna("")
    codes = pd.Index(levels).get_indexer(text).astype(float)
    unknown = (codes < 0) & (text != "")
    if is_open:
        codes[unknown] = len(levels) + pd.factorize(text[unknown])[0]
    elif unknown.any():
        raise ValueError(f"Covariate {name!r} has no category {text[unknown].iloc[0]!r}. Choose from {listed(levels)}.")
    return np.where(codes < 0, np.nan, codes).reshape(np.shape(np.array(cells, dtype=object)))


def interpolated(values: Array, is_category: bool = False) -> Array:
    """Fill the holes in ``values`` (time, site) from the same site's values before and after."""
    table = pd.DataFrame(values)
    return (table if is_category else table.interpolate()).ffill().bfill().to_numpy()


def with_summed_size(panel: Panel, options: Options) -> Panel:
    """Return ``panel`` with its exposure or trials combined over rows as its counts were, and not averaged."""
    name = options.size
    if not isinstance(name, str) or name not in panel.totals or options.revision < 4:
        return panel
    others = {key: totals for key, totals in panel.totals.items() if key != name}
    return replace(panel, covariates={**panel.covariates, name: panel.totals[name]}, totals=others)


def _refuse_unusable(panel: Panel, name: str, values: Array, needed: Array) -> None:
    """Raise if a covariate is infinite, or if most of the ``needed`` cells (time, site) lack it."""
    holes = np.isnan(values) & needed
    infinite = np.isinf(values)
    if infinite.any():
        bad = infinite
        fault = f"is infinite in {infinite.sum()} cells"
    elif holes.sum() > _MOST_HOLES * needed.sum():
        bad = holes
        fault = f"is missing in {holes.sum()} of the {needed.sum()} cells that need it"
    else:
        return
    row, column = np.argwhere(bad)[0]
    raise ValueError(
        f"Covariate {name!r} {fault}, as at site {panel.sites[column]}, {panel.times[row]}. "
        "Fill it in, or drop the covariate."
        + "".join(f" {note}" for note in panel.notes if note.startswith(f"Read as missing in {name!r}"))
    )


class Covariates:
    """The covariates (time, site) that a formula reads in a ``panel``, with a guess at their holes.

    If its cells are to be predicted, the ``fitted`` panel informs the guesses too, and every cell counts as needed.
    """

    def __init__(self, panel: Panel, options: Options, fitted: Panel | None = None) -> None:
        self.given = {name: covariate(panel, name) for name in options.mean_variables}
        needed = has_data(panel) if fitted is None else np.ones(panel.values.shape, dtype=bool)
        for name, values in self.given.items():
            _refuse_unusable(panel, name, values, needed)
            if options.revision < 4 and fitted is None and np.isnan(values).any():  # as it was fitted
                self.given[name] = interpolated(values, name in panel.categories)
        self.n_holes = {name: count for name, own in self.given.items() if (count := int(np.isnan(own).sum()))}
        self.holes = np.zeros(panel.values.shape, dtype=bool)  # where any covariate is guessed
        self._guesses = {}
        for name in self.n_holes:
            self.holes |= np.isnan(self.given[name])
            is_category = name in panel.categories or any(
                factor.categorical and name in factor.names for factor in options.terms.variables
            )
            record, coords, rows = _beside(panel, name, fitted)
            points = on_sphere(coords) if panel.geographic else coords
            self._guesses[name] = guess_at(record, points, is_category, rows)

    def draw(self, rng: np.random.Generator) -> dict[str, Array]:
        """Return the covariates with a random guess in each hole."""
        n_sites = self.holes.shape[1]
        return self.given | {name: guess(rng)[:, -n_sites:] for name, guess in self._guesses.items()}

    def described(self) -> str:
        """Say which covariates have holes."""
        return " and ".join(f"{count} cells lack {name!r}" for name, count in self.n_holes.items())


def _beside(panel: Panel, name: str, fitted: Panel | None) -> tuple[Array, Array, Array]:
    """Return a covariate (time, site) of both panels, their sites' coordinates, and the rows of the first.

    Its sites are the last, whether they are the fitted ones or new places.
    """
    if fitted is None:
        return covariate(panel, name), panel.coords, np.arange(len(panel.times))
    times = fitted.times.union(panel.times)
    coords = panel.coords if panel.coords is fitted.coords else np.vstack([fitted.coords, panel.coords])
    values = np.full((len(times), len(coords)), np.nan)
    rows = times.get_indexer(panel.times)
    values[times.get_indexer(fitted.times), : len(fitted.sites)] = covariate(fitted, name)
    values[rows, -len(panel.sites) :] = covariate(panel, name)
    return values, coords, rows


def static_covariates(panel: Panel, names: tuple[str, ...], varied: bool = True) -> Array:
    """Return the named covariates (site, covariate), which must have one value at each site."""
    columns = np.zeros((len(panel.sites), len(names)))
    for column, name in zip(columns.T, names, strict=True):
        if name not in panel.covariates:
            raise ValueError(f"axes= names {name!r}, but the panel's numeric covariates are {list(panel.covariates)}.")
        column[:], highest = np.fmin.reduce(panel.covariates[name]), np.fmax.reduce(panel.covariates[name])
        bad = ~np.isfinite(column) | (column != highest)
        if bad.any():
            raise ValueError(
                f"An axis needs one value at each site, but {name!r} is missing or changes at {panel.sites[bad][0]}. "
                "Correct it, or pass it in covariates= instead."
            )
        if varied and not np.ptp(column) > 0:
            raise ValueError(f"The axis {name!r} is the same at every site, so it adds no distance. Drop it.")
    return columns

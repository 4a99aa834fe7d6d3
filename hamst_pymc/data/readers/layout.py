"""Laying the rows of a long table out over time and site."""

import re
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.calendar import Calendar, infer_calendar
from hamst_pymc.data.dates.columns import join_times
from hamst_pymc.data.dates.parsing import SERIALS, Stamps
from hamst_pymc.data.dates.periods import on_step, snapped, steps_at
from hamst_pymc.data.dates.zones import as_the_source_says, in_zone, on_clock
from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.panel import Category, Panel
from hamst_pymc.data.readers import guesses
from hamst_pymc.data.readers.measurements import read_covariates, read_values
from hamst_pymc.data.readers.names import plain_name
from hamst_pymc.data.readers.rows import combined, one_kind, refuse_repeats
from hamst_pymc.data.readers.sites import Places, read_places
from hamst_pymc.data.reading import Reading
from hamst_pymc.runtime.memory import require_memory
from hamst_pymc.runtime.types import Array, Label

_COPIES = 3  # of a panel, that a fit needs at least
_MANY_EMPTY_STEPS = 100
_FEWEST_VISITS = 20  # rows at different places, before they look like a moving survey
_WHOLE = 0.95  # of a period; months and days differ a little in length


class RowTimes(NamedTuple):
    """Each row's time in the panel and in its source, and the share of the panel's step that it covers, or NaN."""

    times: pd.Index
    stamps: pd.Index
    shares: NDArray[np.float64]


def row_stamps(table: pd.DataFrame, reading: Reading, of_row: Any, longitudes: Any, like: Panel | None) -> Stamps:
    """Return each row's time with whatever zone the source and the record give it."""
    stamps = as_the_source_says(join_times(table, reading.columns["time"], reading), table, reading, of_row, longitudes)
    return in_zone(stamps, reading.timezone, of_row, like.times[-1] if like and reading.clock == "utc" else None)


def row_times(
    stamps: Stamps, reading: Reading, sites: Any, notes: Notes, like: Panel | None, asked: bool = False
) -> RowTimes:
    """Put the ``stamps`` on the record's clock and step. ``sites`` holds the sites' names and each row's site.

    Later rows that all lie at the start of a step are whole steps already, if they are several or are ``asked`` for.
    """
    times, unknown = on_clock(stamps, reading, notes), np.full(len(stamps.local), np.nan)
    if like is not None and (times.dtype.kind == "M") != (like.times.dtype.kind == "M"):
        raise ValueError(f"The time {times[0]} is not like the fit's. Write it as {like.times[-1]} is written.")
    if reading.freq is None:
        moved = snapped(times, pd.Timedelta(reading.aligned_to), reading.rounded) if reading.aligned_to else times
        return RowTimes(moved, stamps.utc, unknown)
    origin = None if like is None else like.times[0]
    steps = steps_at(reading.own_steps or {"": 0.0}, sites[0])[sites[1]]
    starts, lengths = on_step(times, reading, origin)
    if like is not None and (starts == times).all() and (asked or times.nunique() > 1) and steps.max() < lengths.min():
        return RowTimes(starts, stamps.utc, unknown)
    if reading.period_ending:
        back = np.where(steps > 0, steps, 1.0 if times.dtype.kind == "M" else 0.05 * lengths)
        starts, lengths = on_step(
            times - (_into_the_period(back) if times.dtype.kind == "M" else back), reading, origin
        )
    return RowTimes(starts, stamps.utc, np.where(steps > 0, steps / lengths, np.nan))


def _into_the_period(steps: Array) -> pd.TimedeltaIndex:
    """Go back a whole step, but into a month no further than any month reaches."""
    return pd.to_timedelta(np.minimum(steps, 28 * 86400.0), "s")


def _poorly_covered(when: RowTimes, cells: Array, seen: Array, reading: Reading, notes: Notes) -> Any:
    """Return the cells whose sum or mean would rest on too little of their period."""
    if reading.aggregate not in ("sum", "mean") or np.isnan(when.shares).all():
        return cells[:0]
    rows = pd.DataFrame({"cell": cells, "stamp": when.stamps, "share": when.shares})[seen].dropna()
    covered = rows.drop_duplicates(["cell", "stamp"]).groupby("cell")["share"].sum()
    if (poor := covered < reading.min_coverage - 1e-9).any():
        notes.add(
            f"{poor.sum()} of the {reading.aggregate}s cover under {reading.min_coverage:.0%} of their period, and are "
            "missing; min_coverage=0 keeps them."
        )
    if reading.aggregate == "sum" and (partial := (covered[~poor] < _WHOLE).sum()):
        notes.add(
            f"{partial} of the sums lack part of their period, and are too low; min_coverage={_WHOLE} drops them."
        )
    return covered.index[poor].to_numpy()


def _grid(stamps: pd.Index, n_columns: int, reading: Reading, notes: Notes) -> tuple[pd.Index, Array, Calendar]:
    """Return the panel's times, each row's place among them, and their calendar."""
    times = stamps.unique().sort_values()
    calendar, rows = infer_calendar(times, reading.irregular), times.get_indexer(stamps)
    positions = calendar.positions(times).round().astype(int) if calendar.regular else np.arange(len(times))
    n_times = int(positions[-1]) + 1
    remedy = "Put the times on a longer step with freq=, or read fewer sites or times."
    require_memory(_COPIES * n_times * float(n_columns), f"A panel of {n_times:,} times", remedy)
    if not calendar.regular:
        return times, rows, calendar
    grid = calendar.times(np.arange(n_times)).to_numpy().astype(times.dtype)
    grid[positions] = times
    if empty := n_times - len(times):
        intervals = np.diff(positions)
        doubtful = empty > max(_MANY_EMPTY_STEPS, 4 * len(times)) and reading.irregular is None and not notes.doubts
        remedy = (
            f" The longest run follows {times[intervals.argmax()]}; check the time after that, or pass irregular=True."
        )
        notes.add(f"{empty} of the steps have no row, and are missing.{remedy * doubtful}", doubtful)
    return pd.Index(grid), positions[rows], calendar


def _laid_out(numbers: Array, cells: Array, shape: tuple[int, int], how: str | None) -> Array:
    grid = np.full(shape, np.nan)
    if how is None:
        grid.flat[cells] = numbers
    else:
        groups = pd.Series(numbers).groupby(cells)
        found = groups.agg(how).where(groups.min() != groups.max(), groups.min())
        grid.flat[found.index.to_numpy()] = found
    return grid


def _totals(numbers: Array, cells: Array, counted: Array, shape: Any, how: str) -> Array:
    """Combine a covariate as the values were, over the ``counted`` rows, or over all of a cell that has none."""
    used = counted | ~np.isin(cells, cells[counted])
    groups = pd.Series(numbers[used]).groupby(cells[used])
    found = groups.agg(how).where(groups.count() == groups.size())
    return _laid_out(found.to_numpy(), found.index.to_numpy(), shape, None)


def extended(grid: Array) -> Array:
    """Fill the holes of a covariate (time, site) that depends on the site or on the time alone."""
    for axis in (0, 1):
        low, high = np.fmin.reduce(grid, axis, keepdims=True), np.fmax.reduce(grid, axis, keepdims=True)
        if np.array_equal(low, high, equal_nan=True):
            return np.broadcast_to(low, grid.shape).copy()
    return grid


def _roles(table: pd.DataFrame, places: Places, time: list[Label], value: Any) -> str:
    axes = ("lon", "lat") if places.geographic else ("x", "y")
    roles = {"site": places.columns[2:], "time": time, axes[0]: places.columns[:1], axes[1]: places.columns[1:2]}
    sources = {role: listed(names) or "the positions" for role, names in (roles | {"value": [value]}).items()}
    return "; ".join(f"{role} from {text}" for role, text in (sources | table.attrs.get("roles", {})).items()) + "."


def panel_of(table: pd.DataFrame, reading: Reading, notes: Notes, like: Panel | None = None) -> Panel:
    """Turn a table with a row for each site and time into a panel.

    Rows that are to extend a panel that they are ``like`` say too little to guess from. They keep its record's clock
    and steps, and have only their own times and their own covariates' values.
    """
    reading, about = reading if like else guesses.with_degrees(table, reading, notes), table.attrs
    places = read_places(table, reading.columns, reading.decimal, notes)
    reading = guesses.with_columns(table, places, reading, notes)
    when, value = reading.columns["time"], reading.columns["value"]
    others = table.drop(columns=[*places.columns, *when, value])
    kinds, longitudes = one_kind(others, reading), places.coords[places.of_row, 0] if places.geographic else None
    stamps = row_stamps(table, reading, places.of_row, longitudes, like)
    if like is None or (reading.freq is not None and reading.own_steps is None):
        reading = guesses.with_steps(table, stamps, places, reading, notes)
    row = row_times(stamps, reading, (places.names, places.of_row), notes, like)
    if row.times.dtype.kind != "M" and SERIALS[0] < row.times.min() and row.times.max() < SERIALS[1]:
        notes.add(f"{listed(when)} was kept as numbers. If they are a spreadsheet's dates, name the column 'date'.")
    if row.times.dtype.kind == "i" and row.times.unique().astype(str).str.match(r"(19|20)\d\d([0-4]\d|5[0-3])$").all():
        notes.add(f"{listed(when)} was kept as numbers. If they are years and weeks, pass weeks='iso' or 'cdc'.", True)
    numbers, limits, over = read_values(table, reading, notes, like)
    covariates, categories = read_covariates(others, reading, notes, like)
    notes.lines.insert(0, _roles(table, places, when, value))

    def describe(index: Any) -> str:
        return f"site {places.names[places.of_row[index]]} at {row.times[[index]].astype(str)[0]}"

    if like is None and len(places.names) > max(_FEWEST_VISITS, 0.8 * len(table)) and row.times.nunique() > 2:
        remedy = "The model is for fixed sites. Round the positions to a grid, and pass aggregate='mean'."
        notes.add(f"Nearly every row has a position of its own. {remedy}", True)
    if np.isinf(numbers).any():
        raise ValueError(
            f"The value of {describe(np.isinf(numbers).argmax())} is infinite. Correct it or leave it empty."
        )
    n_columns = len(places.names) * (1 + len(covariates) + len(categories))
    times, rows, calendar = _grid(row.times, n_columns, replace(reading, irregular=True) if like else reading, notes)
    named = len(places.columns) > 2
    order = places.names.argsort() if named else np.lexsort(places.coords.T)
    shape = len(times), len(order)
    cells = np.ravel_multi_index((rows, np.argsort(order)[places.of_row]), shape)
    values, bounds, repeats = np.full(shape, np.nan), np.full(shape, np.nan), len(cells) - len(pd.unique(cells))
    above, in_time = np.zeros(shape, dtype=bool), np.argsort(row.stamps, kind="stable")
    if repeats and reading.aggregate is None:
        refuse_repeats(others, cells, row.times, describe, reading)
    if repeats:
        notes.add(f"Combined {len(cells)} rows into {len(cells) - repeats} by their {reading.aggregate}.")
        own = combined(numbers[in_time], limits[in_time], over[in_time], cells[in_time], str(reading.aggregate))
        for grid, column in zip((values, bounds, above), own, strict=True):
            grid.flat[own.index.to_numpy()] = own[column]
    else:
        values.flat[cells], bounds.flat[cells], above.flat[cells] = numbers, limits, over
    poor = _poorly_covered(row, cells, np.isfinite(np.fmax(numbers, limits)), reading, notes)
    values.flat[poor] = bounds.flat[poor] = np.nan

    def spread(column: Array, how: str) -> Array:
        grid = _laid_out(column[in_time], cells[in_time], shape, how if repeats else None)
        return grid if like else extended(grid)

    totals = {}
    for key, column in covariates.items() if repeats and reading.aggregate in ("sum", "first", "last") else ():
        # A number from the table of sites stands for a whole site, and not for each of its strata.
        again = pd.MultiIndex.from_arrays([cells, row.stamps]).duplicated() & (key in about.get("by site", ()))
        rows = in_time[~again[in_time]]
        totals[key] = _totals(column[rows], cells[rows], np.isfinite(numbers[rows]), shape, str(reading.aggregate))

    name, units = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]])?", str(value), re.DOTALL).groups("")  # type: ignore[union-attr]
    found = {"columns": about.get("columns", reading.columns), "crs": None if places.geographic else about.get("crs")}
    return Panel(
        values,
        times,
        places.names[order] if named else places.names,
        places.coords[order],
        places.geographic,
        calendar,
        {key: spread(column, "mean") for key, column in covariates.items()},
        about.get("name", "value" if plain_name(name) == "value" else name),
        about.get("units", {}).get(value, units),
        bounds if np.isfinite(bounds).any() else None,
        {key: Category(spread(c.codes, "first"), c.levels) for key, c in categories.items()},
        reading=replace(reading, kinds=kinds, factors=tuple(categories), **found),
        above=above if above.any() else None,
        totals=totals,
    )

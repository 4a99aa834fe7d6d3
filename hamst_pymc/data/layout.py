"""Laying the rows of a long table out over time and site."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.measurements import Rules, read_covariates, read_values, value_column
from hamst_pymc.data.names import plain_name
from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.panel import Category, Panel
from hamst_pymc.data.places import Places, read_places
from hamst_pymc.data.rows import combined, refuse_mixtures, refuse_repeats
from hamst_pymc.data.stamps import SERIALS, TimeRules, without_zones
from hamst_pymc.data.steps import aligned, in_zone, is_daily_or_slower, on_step
from hamst_pymc.data.time_columns import join_times, time_columns
from hamst_pymc.data.times import Calendar, infer_calendar
from hamst_pymc.runtime.memory import require_memory

_COPIES = 3  # of a panel, that a fit needs at least
_MANY_EMPTY_STEPS = 100


class Reading(NamedTuple):
    """The options of `read_panel`."""

    given: Mapping[str, Any]  # columns, by their role
    cells: Rules
    times: TimeRules
    where: Mapping[Any, Any]
    aggregate: str | None
    freq: Any
    timezone: str | None
    irregular: bool | None


def _row_times(table: pd.DataFrame, columns: list[Any], places: Places, reading: Reading, notes: Notes) -> pd.Index:
    stamps = join_times(table, columns, reading.times)
    stamps = in_zone(stamps, reading.timezone, places.of_row)
    # A day is the local one.
    times = stamps.local if is_daily_or_slower(reading.freq) else without_zones(stamps)
    if stamps.offsets is not None:
        notes.add("Times are local." if times is stamps.local else "Times are in UTC.")
    if times.dtype.kind != "M" and SERIALS[0] < times.min() and times.max() < SERIALS[1]:
        notes.add(f"{listed(columns)} was kept as numbers. If they are a spreadsheet's dates, name the column 'date'.")
    if reading.freq is not None:
        notes.add(f"Times were put on the step {reading.freq}.")
        return on_step(times, reading.freq)
    return times if reading.irregular else aligned(times, places.of_row, notes)


def _grid(stamps: pd.Index, n_columns: int, reading: Reading, notes: Notes) -> tuple[pd.Index, NDArray[Any], Calendar]:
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
        gaps, doubtful = (
            np.diff(positions),
            empty > max(_MANY_EMPTY_STEPS, 4 * len(times)) and reading.irregular is None and not notes.doubts,
        )
        remedy = f" The longest run follows {times[gaps.argmax()]}; check the time after that, or pass irregular=True."
        notes.add(f"{empty} of the steps have no row, and are missing.{remedy * doubtful}", doubtful)
    return pd.Index(grid), positions[rows], calendar


def _spread(numbers: NDArray[Any], cells: NDArray[Any], shape: tuple[int, int], how: str | None = None) -> NDArray[Any]:
    """Lay a covariate out over (time, site), extending one that depends on the site or the time alone."""
    grid = np.full(shape, np.nan)
    if how is None:
        grid.flat[cells] = numbers
    else:
        groups = pd.Series(numbers).groupby(cells)
        found = groups.agg(how).where(groups.min() != groups.max(), groups.min())
        grid.flat[found.index.to_numpy()] = found
    for axis in (0, 1):
        low, high = np.fmin.reduce(grid, axis, keepdims=True), np.fmax.reduce(grid, axis, keepdims=True)
        if np.array_equal(low, high, equal_nan=True):
            return np.broadcast_to(low, shape).copy()
    return grid


def _roles(table: pd.DataFrame, places: Places, time: list[Any], value: Any) -> str:
    axes = ("lon", "lat") if places.geographic else ("x", "y")
    roles = {"site": places.columns[2:], "time": time, axes[0]: places.columns[:1], axes[1]: places.columns[1:2]}
    sources = {role: listed(names) or "the positions" for role, names in (roles | {"value": [value]}).items()}
    return "; ".join(f"{role} from {text}" for role, text in (sources | table.attrs.get("roles", {})).items()) + "."


def panel_of(table: pd.DataFrame, reading: Reading, notes: Notes) -> Panel:
    """Turn a table with a row for each site and time into a panel."""
    given, about = reading.given, table.attrs
    places = read_places(table, given, reading.cells.decimal, notes)
    free = table.drop(columns=[*places.columns, *([given["value"]] if given.get("value") in table.columns else [])])
    when = time_columns(free if given.get("time") is None else table, given.get("time"), places.of_row)
    if not when:
        raise ValueError(f"Found no time among the columns {listed(table.columns, 200)}. Name it with time=.")
    rest = table.drop(columns=places.columns + when)
    value = value_column(rest, given.get("value"), notes)
    others = rest.drop(columns=[value])
    refuse_mixtures(others, reading.where)
    stamps = _row_times(table, when, places, reading, notes)
    numbers, limits = read_values(rest, value, reading.cells, notes)
    covariates, categories = read_covariates(others, reading.cells, notes)
    notes.lines.insert(0, _roles(table, places, when, value))

    def describe(row: Any) -> str:
        return f"site {places.names[places.of_row[row]]} at {stamps[[row]].astype(str)[0]}"

    if np.isinf(numbers).any():
        raise ValueError(
            f"The value of {describe(np.isinf(numbers).argmax())} is infinite. Correct it or leave it empty."
        )
    times, rows, calendar = _grid(stamps, len(places.names) * (1 + len(covariates) + len(categories)), reading, notes)
    named = len(places.columns) > 2
    order = places.names.argsort() if named else np.lexsort(places.coords.T)
    shape = len(times), len(order)
    cells = np.ravel_multi_index((rows, np.argsort(order)[places.of_row]), shape)
    values, bounds, repeats = np.full(shape, np.nan), np.full(shape, np.nan), len(cells) - len(pd.unique(cells))
    if repeats and reading.aggregate is None:
        refuse_repeats(others, cells, stamps, describe, reading._asdict() | {"time": when})
    if repeats:
        notes.add(f"Combined {len(cells)} rows into {len(cells) - repeats} by their {reading.aggregate}.")
        in_time = np.argsort(join_times(table, when, reading.times).local, kind="stable")
        own, below = combined(numbers[in_time], limits[in_time], cells[in_time], str(reading.aggregate))
        values.flat[own.index.to_numpy()], bounds.flat[own.index.to_numpy()] = own, below
    else:
        values.flat[cells], bounds.flat[cells] = numbers, limits
    name, units = re.fullmatch(r"(.*?)\s*(?:[(\[](.*)[)\]])?", str(value), re.DOTALL).groups("")  # type: ignore[union-attr]
    return Panel(
        values,
        times,
        places.names[order] if named else places.names,
        places.coords[order],
        places.geographic,
        calendar,
        {key: _spread(column, cells, shape, "mean" if repeats else None) for key, column in covariates.items()},
        about.get("name", "value" if plain_name(name) == "value" else name),
        about.get("units", {}).get(value, units),
        bounds if np.isfinite(bounds).any() else None,
        {
            key: Category(_spread(c.codes, cells, shape, "first" if repeats else None), c.levels)
            for key, c in categories.items()
        },
    )

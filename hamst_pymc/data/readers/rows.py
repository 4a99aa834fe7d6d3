"""Choosing rows, and combining those that share a site and a time."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.readers.cells import as_text, is_blank, is_row_key, numeric_share
from hamst_pymc.data.readers.names import find_column, folded, plain_name, words
from hamst_pymc.data.reading import Reading
from hamst_pymc.runtime.types import Array, Label

_UNITS = {"unit", "units", "uom"}
_KINDS = {"parameter", "param", "parm", "pollutant", "element", "variable", "analyte", "constituent", "characteristic"}
_KINDS |= {"determinand", "substance", "compound", "datatype", *_UNITS}
_FILLERS = {"name", "code", "cd", "id", "of", "measure", "measurement", "result", "aqs", "desc", "description", "value"}
_INSTRUMENTS = {"poc", "instrument", "sensor", "replicate", "rep", "duplicate", "method", "monitor", "lab", "source"}
_SAME_UNITS = {
    **dict.fromkeys(["degc", "celsius", "degree_celsius", "degrees_celsius", "degree_c", "degreesc", "c"], "°c"),
    **dict.fromkeys(["degf", "fahrenheit", "degreesf", "f"], "°f"),
    "kelvin": "k",
}
_CLOCKS = {"hour", "hr", "minute", "time", "clock"}
SUMMARIES = re.compile(r"(grand |sub)?totals?|sum|mean|average|all( sites| stations)?|overall", re.I)

_HUGE = 1e150  # stands for an infinity, which would spoil a sum


def without_summaries(table: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Drop a last row such as "Total", which has that word and a blank where others have a time or a name."""
    if len(table) < 3:
        return table
    cells = as_text(table.iloc[-1])
    labels = [name for name in table.columns if SUMMARIES.fullmatch(cells[name].rstrip(":"))]
    if labels and (as_text(table[labels[0]]) == cells[labels[0]]).sum() == 1:
        notes.add(f"The last row, {cells[labels[0]]!r}, is a summary, and was skipped.", True)
        return without_summaries(table.iloc[:-1], notes)
    return table


def chosen_rows(table: pd.DataFrame, where: Mapping[Label, Any], notes: Notes, later: bool = False) -> pd.DataFrame:
    """Keep the rows in which each column of ``where`` has the given value, or one of a list of them.

    ``later`` rows of a panel need not hold every value of a list.
    """
    for given, wanted in where.items():
        name = find_column(table.columns, "where", given)
        wanted = list(wanted) if isinstance(wanted, list | tuple | set | np.ndarray | pd.Index) else [wanted]
        of_row, cells = pd.factorize(as_text(table[name]))
        numbers, kept = pd.to_numeric(cells, errors="coerce"), np.zeros(len(cells), dtype=bool)
        for value in wanted:
            text = str(value).strip()
            tries = [
                cells == text,
                cells.str.casefold() == text.casefold(),
                numbers == pd.to_numeric(text, errors="coerce"),
            ]
            kept |= (found := next((np.asarray(match) for match in tries if match.any()), np.False_))
            if not found.any() and not (later and (kept.any() or value is not wanted[-1])):
                source = ", as the fitted rows had" * later
                raise ValueError(
                    f"No row has {value!r} in column {name!r}{source}. It holds {listed(cells, 20)}. Check where=."
                )
        notes.add(f"Kept the {kept[of_row].sum()} of {len(table)} rows where {name!r} is {listed(wanted)}.")
        table = table[kept[of_row]].reset_index(drop=True)
    return table


def _choice(name: Label, cells: pd.Series, where: Mapping[Label, Any]) -> str:
    return f"where={ {**where, name: cells.iloc[0]}!r}"


def spelling(kind: Label) -> str:
    """Return one spelling of a quantity or a unit."""
    return _SAME_UNITS.get(text := folded(kind).replace("μ", "u").replace("^", "").removesuffix(".0"), text)


def _is_kind(name: Label) -> bool:
    return bool(words(name) & _KINDS and words(name) <= _KINDS | _FILLERS)


def quantity_columns(names: list[Label]) -> list[Label]:
    """List the columns whose ``names`` say that they name each row's quantity."""
    return [name for name in names if _is_kind(name) and not words(name) & {*_UNITS, "value"}]


def one_kind(table: pd.DataFrame, reading: Reading) -> dict[str, list[str]]:
    """Return what any columns of quantities and units say. Raise if they differ among the rows, or from the record."""
    found, where, listed_by_user = {}, reading.where, set(map(plain_name, reading.where))
    for name in sorted(filter(_is_kind, table.columns), key=lambda name: bool(words(name) & _UNITS)):
        cells = pd.Series(as_text(table[name])[~is_blank(table[name])].value_counts().index)
        measured = "value" in words(name) and numeric_share(table[name]) > 0.5
        if measured or cells.empty:
            continue
        found[plain_name(name)], fitted = list(cells), reading.kinds.get(plain_name(name))
        if plain_name(name) in listed_by_user:
            continue
        if fitted and (other := [cell for cell in cells if spelling(cell) not in map(spelling, fitted)]):
            raise ValueError(
                f"Column {name!r} holds {other[0]!r}, and the fitted rows had {fitted[0]!r}. "
                f"Convert those rows, or leave them out with where={ {name: fitted[0]}!r}."
            )
        if not fitted and cells.map(spelling).nunique() > 1:
            raise ValueError(
                f"Column {name!r} holds {listed(cells, 12)}, and a panel holds one quantity in one unit. "
                f"Read several with hamst.read_panels, or choose one, as with {_choice(name, cells, where)}."
            )
    return found


def _is_clock_change(times: pd.Index, repeated: NDArray[np.bool_]) -> bool:
    if times.dtype.kind != "M" or (times == times.normalize()).all():
        return False
    twice = times[repeated]
    return (
        bool(np.all((twice.hour <= 3) & (twice.day_of_week >= 5) & twice.month.isin([3, 4, 9, 10, 11])))
        and float(repeated.mean()) < 0.4
    )


def refuse_repeats(
    others: pd.DataFrame,
    cells: Array,
    times: pd.Index,
    describe: Callable[[int], str],
    reading: Reading,
) -> None:
    """Raise, with the option that suits the cause, if two rows share a cell. ``others`` holds the unused columns."""
    repeated = pd.Index(cells).duplicated(keep=False)
    if not repeated.any():
        return
    start = f"There are two rows for {describe(int(repeated.argmax()))}"
    if reading.freq is not None:
        raise ValueError(f"{start}, in one step of freq=. Say how to combine them, as with aggregate='mean'.")
    if _is_clock_change(times, repeated):
        raise ValueError(
            f"{start}. That looks like the hour that repeats at a clock change. "
            "Name the zone, as with timezone='Europe/Berlin', and both are kept."
        )
    text = {name: as_text(others[name][repeated]) for name in others.columns if not is_row_key(others[name])}
    parted = {name: pd.MultiIndex.from_arrays([cells[repeated], column]).nunique() for name, column in text.items()}
    labels = [
        name
        for name in text
        if parted[name] > len(set(cells[repeated]))
        and (text[name].nunique() <= max(repeated.sum() / 3, 2) or words(name) & _CLOCKS)
    ]
    if not labels:
        raise ValueError(f"{start}. If both measure the same thing, combine them with aggregate='mean'.")
    name = max(labels, key=lambda name: (parted[name], -text[name].nunique()))
    if words(name) & _CLOCKS:
        time = [*reading.columns["time"], name]
        raise ValueError(f"{start}; they differ in {name!r}. Make it part of the time, with time={time!r}.")
    remedy = f"Choose one, as with {_choice(name, text[name], reading.where)}"
    remedy += ", or average them with aggregate='mean'" if words(name) & _INSTRUMENTS else ""
    raise ValueError(f"{start}; they differ in {name!r} ({listed(text[name].unique(), 6)}). {remedy}.")


def combined(values: Array, limits: Array, above: Array, cells: Array, how: str) -> pd.DataFrame:
    """Return each cell's ``value``, ``limit`` and side. One that depends on a censored value is itself censored."""

    def over(numbers: Array) -> pd.Series:
        groups = pd.Series(numbers).groupby(cells)
        return groups.sum(min_count=1) if how == "sum" else groups.agg(how)

    highest = lowest = over(np.where(np.isnan(limits), values, np.where(above, _HUGE, limits)))
    if not np.isnan(limits).all():
        lowest = over(np.where(np.isnan(limits), values, np.where(above, limits, -_HUGE)))
    exact, open_above, open_below = lowest == highest, highest > _HUGE**0.5, lowest < -(_HUGE**0.5)
    limit = highest.where(~open_above, lowest).where(~exact & ~(open_above & open_below))
    return pd.DataFrame({"value": highest.where(exact), "limit": limit, "above": open_above & limit.notna()})

"""Choosing rows, and combining those that share a site and a time."""

import re
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.cells import as_text, is_blank, is_row_key, numeric_share
from hamst_pymc.data.names import find_column, folded, words
from hamst_pymc.data.notes import Notes, listed

AGGREGATES = ("mean", "median", "min", "max", "sum", "first", "last")
_KINDS = {"parameter", "param", "parm", "pollutant", "element", "variable", "analyte", "constituent", "characteristic"}
_KINDS |= {"determinand", "substance", "compound", "datatype", "unit", "units", "uom"}
_FILLERS = {"name", "code", "cd", "id", "of", "measure", "measurement", "result", "aqs", "desc", "description", "value"}
_INSTRUMENTS = {"poc", "instrument", "sensor", "replicate", "rep", "duplicate", "method", "monitor", "lab", "source"}
_CLOCKS = {"hour", "hr", "minute", "time", "clock"}
_SUMMARIES = re.compile(r"(grand |sub)?totals?|sum|mean|average|all( sites| stations)?|overall", re.I)


def without_summaries(table: pd.DataFrame, notes: Notes) -> pd.DataFrame:
    """Drop a last row such as "Total", which has that word and a blank where others have a time or a name."""
    if len(table) < 3:
        return table
    cells = as_text(table.iloc[-1])
    labels = [name for name in table.columns if _SUMMARIES.fullmatch(cells[name].rstrip(":"))]
    if labels and (as_text(table[labels[0]]) == cells[labels[0]]).sum() == 1:
        notes.add(f"The last row, {cells[labels[0]]!r}, is a summary, and was skipped.", True)
        return without_summaries(table.iloc[:-1], notes)
    return table


def chosen_rows(table: pd.DataFrame, where: Mapping[Any, Any], notes: Notes) -> pd.DataFrame:
    """Keep the rows in which each column of ``where`` has the given value, or one of a list of them."""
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
            if (found := next((np.asarray(match) for match in tries if match.any()), None)) is None:
                raise ValueError(f"No row has {value!r} in column {name!r}. It holds {listed(cells, 20)}.")
            kept |= found
        notes.add(f"Kept the {kept[of_row].sum()} of {len(table)} rows where {name!r} is {listed(wanted)}.")
        table = table[kept[of_row]].reset_index(drop=True)
    return table


def _choice(name: Any, cells: pd.Series, where: Mapping[Any, Any]) -> str:
    return f"where={ {**where, name: cells.iloc[0]}!r}"


def refuse_mixtures(table: pd.DataFrame, where: Mapping[Any, Any]) -> None:
    """Raise if a column says that the rows hold different quantities or units."""
    kinds = [name for name in table.columns if words(name) & _KINDS and words(name) <= _KINDS | _FILLERS]
    for name in sorted(kinds, key=lambda name: bool(words(name) & {"unit", "units", "uom"})):
        cells = pd.Series(as_text(table[name])[~is_blank(table[name])].value_counts().index)
        measured = "value" in words(name) and numeric_share(table[name]) > 0.5
        if not measured and cells.map(lambda cell: folded(cell).replace("μ", "u")).nunique() > 1:
            raise ValueError(
                f"Column {name!r} holds {listed(cells, 12)}, and one model takes one quantity in one unit. "
                f"Choose one, as with {_choice(name, cells, where)}."
            )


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
    cells: NDArray[Any],
    times: pd.Index,
    describe: Callable[[int], str],
    options: Mapping[str, Any],
) -> None:
    """Raise, with the option that suits the cause, if two rows share a cell. ``others`` holds the unused columns."""
    repeated = pd.Index(cells).duplicated(keep=False)
    if not repeated.any():
        return
    start = f"There are two rows for {describe(int(repeated.argmax()))}"
    if options["freq"] is not None:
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
        raise ValueError(
            f"{start}; they differ in {name!r}. Make it part of the time, with time={[*options['time'], name]!r}."
        )
    remedy = f"Choose one, as with {_choice(name, text[name], options['where'])}"
    remedy += ", or average them with aggregate='mean'" if words(name) & _INSTRUMENTS else ""
    raise ValueError(f"{start}; they differ in {name!r} ({listed(text[name].unique(), 6)}). {remedy}.")


def combined(values: NDArray[Any], limits: NDArray[Any], cells: NDArray[Any], how: str) -> tuple[pd.Series, pd.Series]:
    """Return each cell's value and limit. One that depends on a value below a limit is itself below one."""

    def over(numbers: NDArray[Any]) -> pd.Series:
        groups = pd.Series(numbers).groupby(cells)
        return groups.sum(min_count=1) if how == "sum" else groups.agg(how)

    highest = over(np.where(np.isnan(limits), values, limits))
    if np.isnan(limits).all():
        return highest, highest * np.nan
    exact = over(np.where(np.isnan(limits), values, limits - 1 - np.abs(limits))) == highest
    return highest.where(exact), highest.where(~exact)

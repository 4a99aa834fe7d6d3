"""Which column holds the measurements, and what its cells mean: numbers, missing, or below a limit."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.cells import as_numbers, as_text, is_blank, is_row_key, numeric_share
from hamst_pymc.data.codes import as_written, missing_codes, refuse_codes
from hamst_pymc.data.names import USUAL_NAMES, find_column, plain_name, words
from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.panel import Category

_UNDETECTED = r"n\.?d\.?|b\.?d\.?l\.?|b[dq]l|blq|not detected|non-?detect(?:ed)?"
_WITH_LIMIT = re.compile(
    rf"^(?:(?:{_UNDETECTED})?\s*(?:<=?|≤)|(?:{_UNDETECTED})\s*\(<?)\s*([-+]?[\d.,]+(?:e[-+]?\d+)?)\)?$", re.I
)
_WITHOUT_LIMIT = re.compile(rf"{_UNDETECTED}|t|tr|trace|<\s*(?:lo[dqr]|m?[dr]l|p?ql)", re.I)
_MEASUREMENT_WORDS = {"concentration", "measurement", "mean", "result"}  # these only order the candidates
_MOST_LEVELS = 50


class Rules(NamedTuple):
    """The user's word on how to read cells."""

    decimal: str | None = None
    na_values: tuple[Any, ...] | None = None
    keep_values: tuple[Any, ...] = ()
    detection_limit: Any = None

    @property
    def checks_codes(self) -> bool:
        """Whether to look for codes; an empty ``na_values`` keeps every number."""
        return self.na_values != ()


def value_column(table: pd.DataFrame, given: Any, notes: Notes) -> Any:
    """Return the column to model, among those that play no other role."""
    if given is not None:
        return find_column(table.columns, "value", given)
    named = [name for name in table.columns if plain_name(name) in USUAL_NAMES["value"]]
    keys = [name for name in table.columns if plain_name(name) != "value" and is_row_key(table[name])]
    if (name := find_column([name for name in named if name not in keys], "value")) is not None:
        return name
    others = [name for name in table.columns if name not in keys]
    candidates = [name for name in others if numeric_share(table[name]) >= 0.5] or others
    candidates.sort(key=lambda name: not words(name) & _MEASUREMENT_WORDS)
    if len(candidates) != 1:
        remedy = (
            f"The candidates are {listed(candidates)}" if candidates else f"Left are only the row keys {listed(keys)}"
        )
        if not len(table.columns):
            raise ValueError("No column is left to hold the measurements. Add one, or check the other columns' roles.")
        raise ValueError(f"Say which column to model, as with value={(candidates or keys)[0]!r}. {remedy}.")
    for key in keys:
        notes.add(f"Column {key!r} only numbers the rows.")
    return candidates[0]


def _limits(table: pd.DataFrame, name: Any, rules: Rules) -> NDArray[np.float64]:
    """Return the limit (row,) that each cell is below, or NaN."""
    limits = np.full(len(table), np.nan)
    if table[name].dtype.kind in "iufb":
        return limits
    of_row, cells = pd.factorize(as_text(table[name]))
    text = pd.Series(cells, dtype=object, name=name)
    text = text.where(~text.isin([str(code) for code in rules.na_values or ()]), "")
    if (above := text.str.match(r"(>|≥)\s*=?\s*\d")).any():
        raise ValueError(
            f"Column {name!r} holds {text[above].iloc[0]!r}, a value above a limit. Only values below one can be "
            "modelled. Write the limit itself in its place, which understates it, or correct the cell."
        )
    limits = as_numbers(text.str.extract(_WITH_LIMIT)[0].rename(name), rules.decimal)[of_row]
    if (bare := text.str.fullmatch(_WITHOUT_LIMIT).to_numpy(dtype=bool)[of_row]).any():
        given = rules.detection_limit
        if isinstance(given, str):
            given = as_numbers(table[find_column(table.columns, "detection_limit", given)], rules.decimal)
        limits = np.where(bare, np.nan if given is None else given, limits)
        if (lacking := bare & ~np.isfinite(limits)).any():
            cell = cells[of_row[lacking.argmax()]]
            raise ValueError(
                f"Column {name!r} holds {cell!r} ({lacking.sum()} cells), which usually means 'not detected' or 'a "
                "trace': a low value, not a missing one. Give its limit with detection_limit=, as a number or as "
                f"the name of a column. If it means 'no data' here, pass na_values=[{cell!r}]."
            )
    return limits


def read_values(table: pd.DataFrame, name: Any, rules: Rules, notes: Notes) -> tuple[NDArray[Any], NDArray[Any]]:
    """Return the values (row,), and the limits (row,) of those that are censored; each is NaN elsewhere."""
    column, limits = table[name], _limits(table, name, rules)
    if np.isfinite(limits).any():
        column = column.where(np.isnan(limits))
    numbers = as_numbers(column, rules.decimal, rules.na_values or ())
    if np.isnan(numbers).all() and np.isnan(limits).all():
        raise ValueError(f"Column {name!r} has no values: everything is missing. Check the file and value=.")
    if rules.checks_codes:
        refuse_codes(numbers, str(name), rules.na_values or (), rules.keep_values)
    spelled = as_text(column[np.isnan(numbers)]).value_counts().drop("", errors="ignore")
    if len(spelled):
        notes.add("Read as missing: " + ", ".join(f"{cell} ({count})" for cell, count in spelled.items()) + ".")
    return numbers, limits


def read_covariates(
    table: pd.DataFrame, rules: Rules, notes: Notes
) -> tuple[dict[str, NDArray[Any]], dict[str, Category]]:
    """Return the numeric columns (row,), and those that hold a few kinds of text."""
    numeric, categories = {}, {}
    for name in table.columns:
        try:
            numbers = as_numbers(table[name], rules.decimal, rules.na_values or ())
        except ValueError:
            codes, levels = pd.factorize(as_text(table[name]).where(~is_blank(table[name])), sort=True)
            if numeric_share(table[name]) >= 0.5:
                notes.add(f"Column {name!r} mixes numbers and text, so it is no covariate.")
            elif 1 < len(levels) <= _MOST_LEVELS:
                categories[str(name)] = Category(np.where(codes < 0, np.nan, codes), tuple(levels))
            continue
        # An unused column should not stop the reading; a fit that asks for it will report the hole.
        if rules.checks_codes and (found := missing_codes(numbers, rules.keep_values)):
            numbers[np.isin(numbers, list(found))] = np.nan
            notes.add(f"Read as missing in {name!r}: {', '.join(map(as_written, found))}.")
        if not np.isnan(numbers).all():
            numeric[str(name)] = numbers
    return numeric, categories

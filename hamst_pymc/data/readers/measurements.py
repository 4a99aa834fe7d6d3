"""What the cells of the values and the covariates mean: numbers, categories, missing, or beyond a limit."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.notes import Notes
from hamst_pymc.data.panel import Category, Panel
from hamst_pymc.data.readers.cells import as_numbers, as_text, is_blank, numeric_codes, numeric_share
from hamst_pymc.data.readers.codes import as_written, codes_among, is_surely_a_code, refuse_codes
from hamst_pymc.data.readers.names import find_column, plain_name
from hamst_pymc.data.readers.providers import provider_of
from hamst_pymc.data.reading import Reading
from hamst_pymc.runtime.types import Array, Label

_UNDETECTED = r"n\.?d\.?|b\.?d\.?l\.?|b[dq]l|blq|not detected|non-?detect(?:ed)?"
_WITH_LIMIT = re.compile(
    rf"^(?:(?:{_UNDETECTED})?\s*(?:[<>]=?|≤|≥)|(?:{_UNDETECTED})\s*\(<?)\s*([-+]?[\d.,]+(?:e[-+]?\d+)?)\)?$", re.I
)
_WITHOUT_LIMIT = re.compile(rf"{_UNDETECTED}|t|tr|trace|<\s*(?:lo[dqr]|m?[dr]l|p?ql)", re.I)
_MOST_LEVELS, _MOST_CLASSES = 50, 12
_ALSO_LEVELS = ("None", "none", "NONE", "ND")  # which are blanks among numbers


def _limits(table: pd.DataFrame, name: Label, rules: Reading) -> NDArray[np.float64]:
    """Return the limit (row,) that each cell lies beyond, or NaN."""
    limits = np.full(len(table), np.nan)
    if table[name].dtype.kind in "iufb":
        return limits
    of_row, cells = pd.factorize(as_text(table[name]))
    text = pd.Series(cells, dtype=object, name=name)
    text = text.where(~text.isin([str(code) for code in rules.na_values or ()]), "")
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


def _rejected(table: pd.DataFrame, name: Label, numbers: Array, rules: Reading, notes: Notes) -> NDArray[np.bool_]:
    """Mark the values that failed their provider's quality control."""
    provider, rejected = provider_of(table), np.zeros(len(table), dtype=bool)
    flags, failed = provider.quality or ("?", "")
    for column in (
        own for own in table.columns if provider.quality and plain_name(own) == plain_name(flags.format(value=name))
    ):
        rejected = as_text(table[column]).str.contains(failed).to_numpy(dtype=bool) & np.isfinite(numbers)
        if (rejected := rejected & ~numeric_codes(numbers, rules.keep_values)).any():
            shown = ", ".join(map(as_written, np.unique(numbers[rejected])[-5:]))
            notes.add(
                f"{rejected.sum()} values failed the quality control of {provider.name} ({column!r}), and are missing. "
                f"To keep some, name them, as with keep_values=[{shown}].",
                True,
            )
    return rejected


def read_values(
    table: pd.DataFrame, rules: Reading, notes: Notes, like: Panel | None
) -> tuple[Array, Array, NDArray[np.bool_]]:
    """Return the values (row,), the limits of those that are censored, and which lie above their limit."""
    name = rules.columns["value"]
    column, limits = table[name], _limits(table, name, rules)
    above = np.zeros(len(limits), dtype=bool)
    if (censored := np.isfinite(limits)).any():
        above[censored] = as_text(column[censored]).str.contains("[>≥]")
    numbers = as_numbers(column.where(np.isnan(limits)), rules.decimal, rules.na_values or ())
    if censored.any() and not (numbers % 1 > 0).any():  # a count lies strictly below its limit, so ≤5 is just over 5
        limits = np.where(as_text(column).str.contains("<=|≤"), np.nextafter(limits, np.inf), limits)
    if np.isnan(numbers).all() and np.isnan(limits).all():
        raise ValueError(f"Column {name!r} has no values: everything is missing. Check the file and value=.")
    if rules.checks_codes:
        found = codes_among(numbers, numbers[:0] if like is None else like.values, rules.keep_values)
        refuse_codes(found, str(name), rules.na_values or ())
    spelled = as_text(column[np.isnan(numbers) & ~censored]).value_counts().drop("", errors="ignore")
    if len(spelled):
        notes.add("Read as missing: " + ", ".join(f"{cell} ({count})" for cell, count in spelled.items()) + ".")
    return np.where(_rejected(table, name, numbers, rules, notes), np.nan, numbers), limits, above


def level_names(column: pd.Series, levels: tuple[str, ...] = ()) -> pd.Series:
    """Return a category's cells as text, in which 1 and 1.0 are one level; NaN where blank, unless in ``levels``."""
    of_row, cells = pd.factorize(column.astype(object), use_na_sentinel=False)
    text = as_text(pd.Series(cells, dtype=object)).str.replace(r"^(-?\d+)\.0$", r"\1", regex=True)
    text = text.where(~is_blank(text) | text.isin([*levels, *_ALSO_LEVELS]))
    return pd.Series(text.to_numpy(dtype=object)[of_row], dtype=object)


def _category(column: pd.Series, known: tuple[str, ...]) -> Category:
    """Keep the order of a pandas Categorical, and otherwise sort the levels, as numbers if they all are."""
    listed = pd.Series(getattr(column.dtype, "categories", ()), dtype=object)
    declared = tuple(level_names(listed, tuple(as_text(listed[listed != ""]))))
    names = level_names(column, (*declared, *known))
    levels = sorted(names.dropna().unique(), key=declared.index if declared else None)
    if not declared and all(re.fullmatch(r"-?\d+", level) for level in levels):
        levels.sort(key=int)
    return Category(names.map({level: code for code, level in enumerate(levels)}).to_numpy(dtype=float), tuple(levels))


def _without_codes(numbers: Array, name: Label, known: Array, rules: Reading, notes: Notes) -> Array:
    """Make a covariate's codes missing. An unused column should not stop the reading."""
    if not rules.checks_codes or not (found := codes_among(numbers, known, rules.keep_values)):
        return numbers
    numbers, shown = np.where(np.isin(numbers, list(found)), np.nan, numbers), ", ".join(map(as_written, found))
    lowest = np.fmin.reduce(np.append(numbers, known))
    doubtful = not all(is_surely_a_code(code, lowest) for code in found)
    notes.add(
        f"Read as missing in {name!r}: {shown}." + f" If that is real, pass keep_values=[{shown}]." * doubtful, doubtful
    )
    return numbers


def read_covariates(
    table: pd.DataFrame, rules: Reading, notes: Notes, like: Panel | None
) -> tuple[dict[str, Array], dict[str, Category]]:
    """Return the numeric columns (row,), and the categories, each of its kind in any panel that they are ``like``."""
    numeric, categories, known = {}, {}, {} if like is None else like.covariates
    for name, column in table.items():
        try:
            declared = isinstance(column.dtype, pd.CategoricalDtype) and column.nunique() <= _MOST_LEVELS
            is_factor = str(name) in rules.factors or (declared and str(name) not in known)
            numbers = None if is_factor else as_numbers(column, rules.decimal, rules.na_values or ())
        except ValueError:
            are_classes = column.nunique() <= _MOST_CLASSES and numeric_share(column, strict=True) < 0.5  # as "<10"
            if (numeric_share(column) >= 0.5 and not are_classes) or str(name) in known:
                notes.add(f"Column {name!r} mixes numbers and text, so it is no covariate.")
                continue
            numbers = None
        if numbers is None:
            category = _category(column, like.categories[str(name)].levels if like and name in like.categories else ())
            if 1 < len(category.levels) <= _MOST_LEVELS or str(name) in rules.factors:
                categories[str(name)] = category
        elif not np.isnan(
            numbers := _without_codes(numbers, name, known.get(str(name), numbers[:0]), rules, notes)
        ).all():
            numeric[str(name)] = numbers
    return numeric, categories

"""Reading several variables from one source."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from inspect import signature
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.cells import as_text, is_blank
from hamst_pymc.data.readers.names import find_column, plain_name
from hamst_pymc.data.readers.read import read_panel
from hamst_pymc.data.readers.rows import chosen_rows, quantity_columns
from hamst_pymc.data.reading import Reading
from hamst_pymc.data.sources.files import Opener
from hamst_pymc.data.variables import naming
from hamst_pymc.runtime.types import Keywords, Label

_OF_THE_FILE = ("encoding", "sheet", "header")


def _tables(source: Any, options: Keywords) -> list[pd.DataFrame | xr.Dataset]:
    asked = Reading().with_options({name: options.get(name) for name in _OF_THE_FILE})
    return [piece.content for piece in Opener(Notes(), asked, options.get("sites")).pieces(source)]


def _names_in(content: pd.DataFrame | xr.Dataset) -> list[Label]:
    return list(content.variables if isinstance(content, xr.Dataset) else content.columns)


def _entries(contents: list[pd.DataFrame | xr.Dataset], column: Label, where: Mapping[Any, Any]) -> list[str]:
    """List the variables that a ``column`` names, in the rows that ``where`` keeps."""
    if isinstance(contents[0], xr.Dataset):
        cells = pd.Series(np.ravel(contents[0][column]))
    else:
        table = pd.concat([own for own in contents if isinstance(own, pd.DataFrame)], ignore_index=True)
        cells = chosen_rows(table, where, Notes())[column]
    return as_text(cells)[~is_blank(cells)].unique().tolist()


def _naming_column(contents: list[pd.DataFrame | xr.Dataset], values: list[Label] | None) -> Label | None:
    """Return the column that names each row's variable, or None if the ``values`` are columns themselves."""
    names = _names_in(contents[0])
    if values and set(map(plain_name, values)) & set(map(plain_name, names)):
        return None
    candidates = quantity_columns(names)
    if values and isinstance(first := contents[0], pd.DataFrame):
        candidates += [name for name in names if first[name].dtype.kind in "OU" and name not in candidates]
    wanted = set(map(plain_name, values or ()))
    for name in candidates:
        entries = _entries(contents, name, {})
        if wanted & set(map(plain_name, entries)) or (not wanted and len(entries) > 1):
            return name
    found = f"No column is or holds {listed(values)}" if values else "No column names each row's variable"
    raise ValueError(
        f"{found}. List the variables' columns in values=, or name that column with variable=. "
        f"The source has {listed(names)}."
    )


def read_panels(
    source: Any, values: Sequence[str] | None = None, *, variable: str | None = None, **options: Any
) -> dict[str, Panel]:
    """Read several variables, to fit in one model.

    Parameters
    ----------
    source : path, data frame or Dataset
        As for `read_panel`. A wide table has a column for each variable, and a NetCDF file an array for each. A long
        table has one column of values, and another that names each row's variable.
    values : list of str, optional
        The variables: columns or arrays, or else entries of the column that names them. By default, all those entries.
    variable : str, optional
        The column, or the dimension, that names the variables, if it has no usual name such as "parameter".
    **options
        For `read_panel`. Each is one for all the variables, or a dict by variable, such as
        ``units={"pm25": "µg/m³", "wind": "m/s"}``.

    Returns
    -------
    dict of Panel
        Each over (time, site). Their sites and times may differ.
    """
    if values is None and isinstance(options.get("value"), list | tuple):
        values = options.pop("value")
    signature(read_panel).bind(source, **options)
    wanted: list[Label] | None = None if values is None else [values] if isinstance(values, str) else list(values)
    if wanted is not None and (not wanted or len(set(map(plain_name, wanted))) < len(wanted)):
        raise ValueError(f"values={values!r} must name one or more variables, each once.")
    contents = _tables(source, options)
    where = options.pop("where", None) or {}
    column = (
        _naming_column(contents, wanted)
        if variable is None
        else find_column(_names_in(contents[0]), "variable", variable)
    )
    if column is None and options.get("value") is not None:
        raise ValueError("values= names the columns of values. Leave out value=.")
    names = list(map(str, wanted or _entries(contents, column, where)))
    for option, given in options.items():
        if isinstance(given, Mapping) and (unknown := given.keys() - set(names)):
            raise ValueError(f"{option}= names {unknown.pop()!r}, which is none of the variables {listed(names)}.")

    panels = {}
    for name in names:
        own: Keywords = {
            key: given.get(name) if isinstance(given, Mapping) else given for key, given in options.items()
        }
        own = {key: given for key, given in own.items() if given is not None}
        own |= {"value": name, "where": where} if column is None else {"where": {**where, column: name}}
        with naming(name):
            panel = read_panel(source, **own)
        panels[name] = panel if column is None else replace(panel, name=name)
    return panels

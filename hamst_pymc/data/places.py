"""The names and positions of sites in a table."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from hamst_pymc.data.cells import as_degrees, as_names, as_numbers, as_text, is_blank
from hamst_pymc.data.tables import find_column


class Places(NamedTuple):
    """The distinct sites of a table, in order of appearance."""

    names: pd.Index
    coords: NDArray[np.float64]  # (site, 2)
    geographic: bool
    of_row: NDArray[np.intp]  # (row,)
    columns: list[Any]  # those that were used


def position_columns(columns: Any, given: Mapping[str, Any]) -> tuple[Any, Any, bool] | None:
    """Return the two columns of coordinates and whether they are degrees, or None."""
    planar = given.get("x") is not None or given.get("y") is not None
    for roles in [("x", "y")] if planar else [("lon", "lat"), ("x", "y")]:
        first, second = (find_column(columns, role, given.get(role)) for role in roles)
        if first is not None and second is not None:
            return first, second, roles[0] == "lon"
    return None


def check_degrees(coords: NDArray[np.float64]) -> None:
    """Raise unless ``coords`` (site, 2) can be longitudes and latitudes."""
    lon, lat = np.abs(coords).max(axis=0)
    if lon > 360 or lat > 360:
        raise ValueError(
            f"Coordinates reach {max(lon, lat):g}, so they are not degrees. "
            "Name projected coordinates, such as UTM metres, x and y, or pass x= and y=."
        )
    if lat > 90:
        raise ValueError(f"A latitude of {lat:g} is impossible. Check that longitude and latitude are not swapped.")


def _one_position_each(names: pd.Index, of_row: NDArray[Any], coords: NDArray[Any], geographic: bool) -> NDArray[Any]:
    first = pd.DataFrame(coords).groupby(of_row).first().to_numpy(dtype=float)
    if not np.isfinite(first).all():
        name = names[~np.isfinite(first).all(axis=1)][0]
        raise ValueError(f"Site {name!r} has no finite position. Give its coordinates, or delete its rows.")
    offsets = coords - first[of_row]
    if geographic:
        check_degrees(first)
        offsets = (offsets + 180) % 360 - 180
    moved = (np.abs(offsets) > 1e-6 * np.ptp(first, axis=0).max() + 1e-12).any(axis=1)
    if moved.any():
        row = moved.argmax()
        raise ValueError(
            f"Site {names[of_row[row]]!r} has two positions, {first[of_row[row]].tolist()} and {coords[row].tolist()}. "
            "Give it one, or give each position its own name."
        )
    return first


def read_places(table: pd.DataFrame, given: Mapping[str, Any], decimal: str | None = None) -> Places:
    """Find the sites of ``table``. Without a column of names, each position is a site, numbered from 0."""
    found = position_columns(table.columns, given)
    if found is None:
        raise ValueError(
            f"Found no positions among the columns {', '.join(map(str, table.columns[:20]))}. "
            "Name them with lon= and lat= (or x= and y=), or pass a table of sites as sites=."
        )
    first, second, geographic = found
    if geographic:
        coords = np.column_stack([as_degrees(table[first], "EW"), as_degrees(table[second], "NS")])
    else:
        coords = np.column_stack([as_numbers(table[name], decimal) for name in (first, second)])
    site = find_column(table.columns, "site", given.get("site"))
    if site is None:
        if is_blank(table[first]).any() or is_blank(table[second]).any():
            raise ValueError("A row has neither a site name nor a position. Give it one, or delete it.")
        of_row, distinct = pd.factorize(coords[:, 0] + 1j * coords[:, 1])
        names = pd.Index(np.arange(len(distinct)))
    else:
        if (as_text(table[site]) == "").any():
            raise ValueError(f"A row has no site in column {site!r}. Give it one, or delete the row.")
        of_row, names = pd.factorize(as_names(table[site]))
    positions = _one_position_each(names, of_row, coords, geographic)
    return Places(names, positions, geographic, of_row, [first, second] + ([] if site is None else [site]))

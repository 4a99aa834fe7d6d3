"""The names and positions of sites in a table."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyproj
from numpy.typing import NDArray
from scipy.spatial import KDTree

from hamst_pymc.data.notes import Notes, listed
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.cells import as_degrees, as_names, as_numbers, as_text, is_blank, is_row_key, numeric_share
from hamst_pymc.data.readers.names import USUAL_NAMES, find_column, folded, plain_name, words
from hamst_pymc.runtime.types import Array, Label

_SITE_WORDS = {"site", "sites", "station", "stations", "stn", "location", "locations"}
_SITE_WORDS |= {"well", "gauge", "gage", "monitor"}
_NAME_WORDS = {"id", "identifier", "no", "num", "number", "nr", "code", "name", "nm"}
_NAME_WORDS |= {"local", "aqs", "monitoring", "wmo"}
_AREA_WORDS = {"country", "state", "county", "region", "district", "network", "agency"}
_DEGREES = "EPSG:4326"
_SLIGHT_SHIFT = 0.02  # of the distance to the nearest other site


class Places(NamedTuple):
    """The distinct sites of a table, in order of appearance."""

    names: pd.Index
    coords: NDArray[np.float64]  # (site, 2)
    geographic: bool
    of_row: NDArray[np.intp]  # (row,)
    columns: list[Label]  # those that were used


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


def converted(coords: NDArray[np.float64], geographic: bool, crs: str | None, to: Panel) -> NDArray[np.float64] | None:
    """Return ``coords`` (site, 2) in the coordinate system of a panel; None if that cannot be done."""
    wanted = _DEGREES if to.geographic else to.reading and to.reading.crs
    if not (given := _DEGREES if geographic else crs) or not wanted or given == wanted:
        return coords if geographic == to.geographic else None
    return np.column_stack(pyproj.Transformer.from_crs(given, wanted, always_xy=True).transform(*coords.T))


def site_candidates(columns: Any) -> list[Label]:
    """List the columns whose names suit a site's, the likeliest first."""
    usual = [name for wanted in USUAL_NAMES["site"] for name in columns if plain_name(name) == wanted]
    longer = [name for name in columns if words(name) & _SITE_WORDS and words(name) <= _SITE_WORDS | _NAME_WORDS]
    return usual + sorted((name for name in longer if name not in usual), key=lambda name: "name" in words(name))


def _shifts(of_row: Array, coords: Array, geographic: bool) -> tuple[Array, Array]:
    """Return each site's first position (site, 2), and how far each row lies from it."""
    first = pd.DataFrame(coords).groupby(of_row).first().to_numpy(dtype=float)
    offsets = coords - first[of_row]
    return first, np.nan_to_num(np.abs((offsets + 180) % 360 - 180 if geographic else offsets).max(axis=1))


def _slight(first: Array) -> Array:
    """Return how far each site's position (site,) may wander by rounding alone."""
    distinct = np.unique(np.nan_to_num(first), axis=0)
    return _SLIGHT_SHIFT * np.nan_to_num(KDTree(distinct).query(np.nan_to_num(first), [2])[0][:, 0], posinf=0.0)


def _one_position_each(names: pd.Index, of_row: Array, coords: Array, geographic: bool, notes: Notes) -> Array:
    first, shifts = _shifts(of_row, coords, geographic)
    if not np.isfinite(first).all():
        name = names[~np.isfinite(first).all(axis=1)][0]
        raise ValueError(f"Site {name!r} has no finite position. Give its coordinates, or delete its rows.")
    if geographic:
        check_degrees(first)
    placeholder = (first == 0).all(axis=1) & geographic
    others = (first[~placeholder] + 180) % 360 - 180
    if placeholder.any() and len(others) > 1 and np.hypot(*others.T).min() > 2 * np.ptp(others, axis=0).max() + 1:
        notes.add(f"Site {listed(names[placeholder])} is at (0, 0), far from the others. Give its true position.", True)
    if (moved := shifts > 1e-6 * np.ptp(first, axis=0).max() + 1e-12).any():
        far = moved & (shifts > _slight(first)[of_row])
        row = far.argmax() if far.any() else moved.argmax()
        both = f"{first[of_row[row]].tolist()} and {coords[row].tolist()}"
        cause = f"Site {listed(names[of_row[[row]]])} has two positions, {both}."
        if far.any():
            raise ValueError(f"{cause} Give it one, or give each position its own name.")
        notes.add(f"{cause} They are close, so the first is used.", True)
    return first


def site_names(table: pd.DataFrame, columns: list[Label]) -> pd.Index:
    """Return each row's site, from one column or from several that are joined."""
    names, *others = (as_text(table[name]) for name in columns)
    for part in others:  # any part may be blank, as a country's province is
        names = names + np.where((names != "") & (part != ""), "-", "") + part
    if (names == "").any():
        raise ValueError(f"A row has no site in column {listed(columns)}. Give it one, or delete the row.")
    return as_names(names if others else table[columns[0]])


def _site_columns(table: pd.DataFrame, given: Any, coords: Array, geographic: bool) -> list[Label]:
    """Choose the columns that name the sites; none if the positions must."""
    if given is not None:
        return [find_column(table.columns, "site", name) for name in (given if isinstance(given, list) else [given])]
    repeats = len(pd.unique(coords[:, 0] + 1j * coords[:, 1])) <= len(coords) / 2
    candidates = [
        name
        for name in site_candidates(table.columns)
        if not (repeats and (is_row_key(table[name]) or table[name].is_unique))
    ]
    if candidates and plain_name(candidates[0]) in USUAL_NAMES["site"]:
        return [find_column(candidates, "site")]
    # A site's number may be unique only within its state and county.
    areas = [name for name in table.columns if words(name) & _AREA_WORDS and "name" not in words(name)]
    for columns in ([*prefix, name] for name in candidates for prefix in ([], areas)):
        if not any((as_text(table[name]) == "").any() for name in columns):
            of_row = pd.factorize(site_names(table, columns))[0]
            first, shifts = _shifts(of_row, coords, geographic)
            if np.all(shifts <= _slight(first)[of_row]):
                return columns
    return []


def _merge_spellings(names: pd.Index, of_row: Array, coords: Array, notes: Notes) -> tuple[pd.Index, Array]:
    """Make one site of names at one position that differ only in case, accents or spaces."""
    keys = pd.Index([folded(name) for name in names]) if names.dtype == object else names
    first = pd.DataFrame(coords).groupby(of_row).first().round(6)
    for _, together in first[first.duplicated(keep=False)].groupby([0, 1]) if names.dtype == object else ():
        short, *longer = sorted(together.index, key=lambda site: len(keys[site]))
        for site in (site for site in longer if re.fullmatch(rf"\D*{re.escape(keys[short])}\D{{3,}}", keys[site])):
            notes.add(
                f"{names[short]!r} and {names[site]!r} are at one position. If they are one site, name them alike.",
                True,
            )
    if not keys.has_duplicates:
        return names, of_row
    sites = pd.DataFrame({"key": keys, "a": first[0], "b": first[1], "rows": np.bincount(of_row)})
    commonest = sites.groupby(["key", "a", "b"], dropna=False)["rows"].transform("idxmax").to_numpy(dtype=int)
    for site in np.flatnonzero(commonest != np.arange(len(names))):
        notes.add(f"Merged {names[site]!r} into {names[commonest[site]]!r}, at the same position.")
    of_row, kept = pd.factorize(commonest[of_row])
    return names[kept], of_row


def read_places(
    table: pd.DataFrame, given: Mapping[str, Any], decimal: str | None = None, notes: Notes | None = None
) -> Places:
    """Find the sites of ``table``. Without a column of names, each position is a site, numbered from 0."""
    found = position_columns(table.columns, given)
    if found is None and numeric_share(pd.Series(table.columns)) >= 0.5 and len(table.columns) < 10:
        raise ValueError(
            f"The columns are named {listed(table.columns)}, which looks like data. Add a first line of names, such as "
            "site,lon,lat,time,value. If the names are sites or times, pass a table of sites as sites=."
        )
    if found is None:
        raise ValueError(
            f"Found no positions among the columns {listed(table.columns, 200)}. "
            "Name them with lon= and lat= (or x= and y=), or pass a table of sites as sites=."
        )
    first, second, geographic = found
    if geographic:
        coords = np.column_stack([as_degrees(table[first], "EW"), as_degrees(table[second], "NS")])
    else:
        coords = np.column_stack([as_numbers(table[name], decimal) for name in (first, second)])
    columns = _site_columns(table, given.get("site"), coords, geographic)
    if columns:
        of_row, names = pd.factorize(site_names(table, columns))
        if notes is not None:
            names, of_row = _merge_spellings(names, of_row, coords, notes)
        unfixed = (coords == 0).all(axis=1) & geographic
        if (unfixed := unfixed & np.isin(of_row, of_row[~unfixed & np.isfinite(coords[:, 0])])).any():
            coords[unfixed] = np.nan
            (notes or Notes()).add(f"{unfixed.sum()} rows have the position (0, 0), and take their site's other one.")
    else:
        if is_blank(table[first]).any() or is_blank(table[second]).any():
            raise ValueError("A row has neither a site name nor a position. Give it one, or delete it.")
        of_row, distinct = pd.factorize(coords[:, 0] + 1j * coords[:, 1])
        names = pd.Index(np.arange(len(distinct)))
    positions = _one_position_each(names, of_row, coords, geographic, notes or Notes())
    return Places(names, positions, geographic, of_row, [first, second, *columns])

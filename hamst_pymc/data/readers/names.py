"""Finding columns by their names."""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

from hamst_pymc.data.notes import listed
from hamst_pymc.runtime.types import Label

USUAL_NAMES = {
    "site": ("site", "siteid", "station", "stationid", "sitecode", "stationcode", "sitename", "stationname",
             "location", "locationid", "sensor", "sensorid", "id", "name", "code", "place"),
    "time": ("time", "datetime", "timestamp", "date", "yearmonth", "period", "year", "month", "day", "t"),
    "value": ("value", "values", "measurement", "observation", "obs", "reading", "val"),
    "lon": ("lon", "longitude", "long", "lng"),
    "lat": ("lat", "latitude"),
    "x": ("x", "easting", "utmx", "xcoord", "east"),
    "y": ("y", "northing", "utmy", "ycoord", "north"),
}  # fmt: skip
# A longer name plays a role if one of its words is among these, and none is among the next.
_TELLING_WORDS = {
    "lon": {"lon", "longitude", "long", "lng", "londd", "longdd"},
    "lat": {"lat", "latitude", "latdd"},
    "x": {"easting"},
    "y": {"northing"},
}
_NOT_POSITIONS = {"name", "term", "wave", "bnds", "bounds", "datum", "accuracy", "error", "method", "unit", "units"}


def plain_name(name: Label) -> str:
    """Drop letter case, punctuation and a unit in brackets."""
    return re.sub(r"[\W_]", "", re.sub(r"[(\[].*[)\]]", "", str(name)).casefold())


def words(name: Label) -> set[str]:
    """Split a name at spaces, punctuation and the humps of camel case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z]{2})", " ", re.sub(r"[(\[].*[)\]]", "", str(name)))
    return set(re.findall(r"[^\W_]+", spaced.casefold()))


def folded(text: Label) -> str:
    """Drop letter case, accents and spaces."""
    letters = unicodedata.normalize("NFKD", str(text).casefold())
    return "".join(
        letter for letter in letters if not (unicodedata.combining(letter) or letter.isspace()) and letter.isprintable()
    )


def only_one(matches: list[Label], role: str) -> Any:
    """Return the one match, or None; raise if there are several."""
    if len(matches) > 1:
        raise ValueError(
            f"Both {matches[0]!r} and {matches[1]!r} could be the {role}. Choose one, as with {role}={matches[0]!r}."
        )
    return matches[0] if matches else None


def find_column(names: Iterable[Label], role: str, given: Any = None) -> Any:
    """Return the one of ``names`` that was ``given``, or else that usually plays ``role``, or None."""
    names = list(names)
    if given is not None and given in names:
        return given
    for wanted in USUAL_NAMES[role] if given is None else [plain_name(given)]:
        matches = [name for name in names if plain_name(name) == wanted]
        if given is not None and role not in USUAL_NAMES and len(matches) > 1:
            raise ValueError(f"{given!r} could be any of {listed(matches)}. Write the column's name exactly.")
        if matches:
            return only_one(matches, role)
    if given is not None:
        raise ValueError(f"There is no column {given!r} for {role}. Choose from {listed(names)}.")
    telling = _TELLING_WORDS.get(role, set())
    return only_one([name for name in names if words(name) & telling and not words(name) & _NOT_POSITIONS], role)

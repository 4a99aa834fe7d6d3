"""The record of how a panel was read. Options and guesses fill it in, and every later input is read through it."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import Any

import numpy as np

from hamst_pymc.data.readers.names import plain_name
from hamst_pymc.runtime.types import Label

ROLES = ("site", "time", "value", "lon", "lat", "x", "y")
AGGREGATES = ("mean", "median", "min", "max", "sum", "first", "last")
WEEKS = ("iso", "cdc")
DECIMAL_COMMA = "comma"  # as a guess; unlike a user's ",", it does not make points separate thousands
_CHOICES = {"decimal": (".", ","), "aggregate": AGGREGATES, "weeks": WEEKS, "period_ending": (False, True)}


@dataclass(frozen=True)
class Reading:
    """The options of `read_panel`, which documents them, and what was found out. None is what is not known."""

    columns: Mapping[str, Any] = field(default_factory=lambda: dict.fromkeys(ROLES))  # by their role
    encoding: str | None = None
    sheet: Any = None
    header: int | None = None
    where: Mapping[Any, Any] = field(default_factory=dict)
    kinds: Mapping[Any, Any] = field(default_factory=dict)  # what the columns of quantities and units said
    factors: tuple[Label, ...] = ()  # the columns that are categories
    crs: str | None = None  # of planar coordinates

    decimal: str | None = None
    na_values: tuple[Label, ...] | None = None
    keep_values: tuple[Label, ...] = ()
    detection_limit: Any = None

    dayfirst: bool | None = None
    date_format: str | None = None
    weeks: str | None = None
    past: bool = True  # whether a year of two digits lies in the past, as that of data does
    day_zero: float | None = None  # of a model's calendar whose days are counted, in its own days
    timezone: str | None = None
    clock: str | None = None  # whether the panel's times are "utc" or "local"; None if the source had no zone
    offsets: tuple[float, ...] = ()  # the source's, in hours from UTC

    freq: Any = None
    aggregate: str | None = None
    irregular: bool | None = None
    period_ending: bool | None = None
    min_coverage: float = 0.5
    aligned_to: str | None = None  # the step on which the sites' differing stamps were put
    rounded: bool | None = None  # whether stamps go to the nearest step, and not to the one that they fall in
    own_steps: Mapping[str, float] | None = None  # between a site's rows; "" stands for most sites, and 0 for no step

    def with_options(self, options: Mapping[str, Any]) -> "Reading":
        """Return the record with a user's ``options`` put in, or raise if one is no good."""
        given = {name: value for name, value in options.items() if value is not None}
        for name, choices in _CHOICES.items():
            if given.get(name, choices[0]) not in choices:
                raise ValueError(f"{name}={given[name]!r} is unknown; {name} must be one of {choices}.")
        if not isinstance(given.get("where", {}), Mapping):
            raise TypeError("where= takes a dict from columns to values, such as where={'parameter': 'o3'}.")
        if not (isinstance(header := given.get("header", 1), int | np.integer) and header >= 1):
            raise ValueError(f"header={header!r} must be the number of the header's line, counted from 1.")
        if not 0 <= given.get("min_coverage", 0) <= 1:
            raise ValueError(f"min_coverage={given['min_coverage']} must be a share from 0 to 1.")
        named = {role: given.pop(role) for role in ROLES if role in given}
        columns = {**self.columns, **{k: list(name) if isinstance(name, tuple) else name for k, name in named.items()}}
        for name in given.keys() & {"na_values", "keep_values"}:
            given[name] = tuple(np.atleast_1d(np.array(given[name], dtype=object)))
        given |= {"columns": columns, "where": {**self.where, **given.get("where", {})}}
        return replace(self, **given)

    def among(self, names: Iterable[Label]) -> "Reading":
        """Forget the columns and conditions that a source with these ``names`` lacks."""
        present = set(map(plain_name, names))

        def kept(given: Any) -> Any:
            wanted = given if isinstance(given, list) else [given]
            return given if given is not None and wanted and present >= set(map(plain_name, wanted)) else None

        where = {name: value for name, value in self.where.items() if plain_name(name) in present}
        limit = kept(self.detection_limit) if isinstance(self.detection_limit, str) else self.detection_limit
        columns = {role: kept(given) for role, given in self.columns.items()}
        return replace(self, columns=columns, where=where, detection_limit=limit)

    @property
    def checks_codes(self) -> bool:
        """Whether to look for codes; an empty ``na_values`` keeps every number."""
        return self.na_values != ()

    def to_json(self) -> str:
        """Write the record as text."""

        def plain(entry: Any) -> Any:
            return entry.tolist() if hasattr(entry, "tolist") else list(entry) if isinstance(entry, set) else str(entry)

        keyed = {name: {str(key): value for key, value in getattr(self, name).items()} for name in ("where", "kinds")}
        return json.dumps(asdict(self) | keyed, default=plain)

    @classmethod
    def from_json(cls, text: str) -> "Reading":
        """Undo ``to_json``."""
        entries: dict[str, Any] = json.loads(text)
        entries |= {name: tuple(own) for name, own in entries.items() if isinstance(own, list)}
        return cls(**entries)

"""What is known about particular providers' files, and cannot be seen in their cells."""

from typing import NamedTuple

import pandas as pd

from hamst_pymc.data.readers.names import plain_name


class Provider(NamedTuple):
    """A source is this provider's if it has all the ``marks``: columns' plain names, or facts of a NetCDF variable."""

    name: str
    marks: str
    period_ending: bool = False  # whether a stamp is the end of the period that its value covers
    degrees: bool = False  # whether x and y are longitude and latitude
    weeks: str | None = None
    quality: tuple[str, str] | None = None  # the column of flags beside the {value}, and a flag that rejects it


PROVIDERS = (
    Provider("OpenAQ", "locationid sensorsid datetime", period_ending=True),
    *(Provider("ERA5", f"step:{kind}", period_ending=True) for kind in ("accum", "avg", "max", "min")),
    *(Provider("ERA5", f"variable:{name}", period_ending=True) for name in ("tp", "cp", "sf", "ssrd", "strd")),
    Provider("Environment Canada", "x y stationname localdate", degrees=True),
    Provider("Environment Canada", "x y climateidentifier", degrees=True),
    *(Provider("the CDC", name, weeks="cdc") for name in ("mmwrweek", "epiweek", "cdcweek")),
    Provider("GHCN", "station date", quality=("{value}_ATTRIBUTES", r"^[^,]?,[A-Z],")),
    Provider("GHCN", "element qflag", quality=("qflag", r"^[A-Z]$")),
)

# Hours from UTC. Several of these also name a zone elsewhere, so a site's longitude must agree.
ZONES = {
    **dict.fromkeys(["UTC", "GMT", "Z", "UT", "WET"], 0.0),
    **{"NST": -3.5, "NDT": -2.5, "AST": -4.0, "ADT": -3.0, "EST": -5.0, "EDT": -4.0, "CST": -6.0, "CDT": -5.0},
    **{"MST": -7.0, "MDT": -6.0, "PST": -8.0, "PDT": -7.0, "AKST": -9.0, "AKDT": -8.0, "HST": -10.0, "HDT": -9.0},
    **{"WEST": 1.0, "BST": 1.0, "CET": 1.0, "CEST": 2.0, "MEZ": 1.0, "MESZ": 2.0, "EET": 2.0, "EEST": 3.0},
    **{"JST": 9.0, "KST": 9.0, "AWST": 8.0, "ACST": 9.5, "ACDT": 10.5, "AEST": 10.0, "AEDT": 11.0},
    **{"NZST": 12.0, "NZDT": 13.0},
}


def provider_of(table: pd.DataFrame) -> Provider:
    """Return the provider of a ``table``, or one of which nothing is known."""
    marks = {*map(plain_name, table.columns), *table.attrs.get("marks", ())}
    return next((known for known in PROVIDERS if marks >= set(known.marks.split())), Provider("", ""))

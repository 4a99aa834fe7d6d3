"""Reading several variables, and lining their panels up."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from linked_panels import as_table, linked_pair

import hamst_pymc as hamst
from hamst_pymc.data.variables import aligned

VALUES, COORDS = linked_pair(n_sites=4, n_times=12)
DAYS = pd.date_range("2020-01-01", periods=12)
WIDE = as_table(VALUES, COORDS, DAYS, height=np.arange(4.0))
LONG = WIDE.melt(["site", "x", "y", "time", "height"], var_name="parameter")


def panel(name, table=WIDE, **options):
    return hamst.read_panel(table, value=name, **options)


def as_netcdf(folder):
    positions = {"x": ("site", COORDS[:, 0]), "y": ("site", COORDS[:, 1])}
    arrays = {name: (("time", "site"), values, {"units": name * 2}) for name, values in VALUES.items()}
    xr.Dataset(arrays, {"time": DAYS, "site": list("pqrs"), **positions}).to_netcdf(
        folder / "air.nc", engine="h5netcdf"
    )
    return folder / "air.nc"


def as_csv(table, folder):
    table.to_csv(folder / "air.csv", index=False, sep=";", decimal=",")
    return folder / "air.csv"


SOURCES = {
    "wide": lambda folder: hamst.read_panels(as_csv(WIDE, folder), ["a", "b"]),
    "long": lambda folder: hamst.read_panels(as_csv(LONG, folder), ["a", "b"]),
    "long, all": lambda _: hamst.read_panels(LONG.assign(unit=LONG["parameter"].map({"a": "ppb", "b": "m/s"}))),
    "long, any column": lambda _: hamst.read_panels(LONG.rename(columns={"parameter": "what"}), ["a", "b"]),
    "long, named column": lambda _: hamst.read_panels(LONG.rename(columns={"parameter": "what"}), variable="what"),
    "netcdf": lambda folder: hamst.read_panels(as_netcdf(folder), ["a", "b"]),
}


@pytest.mark.parametrize("name", SOURCES)
def test_each_layout_gives_the_same_panels(name, tmp_path):
    panels = SOURCES[name](tmp_path)
    assert [(variable, own.name) for variable, own in panels.items()] == [("a", "a"), ("b", "b")]
    for variable, own in panels.items():
        np.testing.assert_allclose(own.values, VALUES[variable])


def test_an_option_of_the_reader_may_be_a_dict():
    table = WIDE.assign(b=WIDE["b"].mask(WIDE.index == 0, -1))
    panels = hamst.read_panels(table, ["a", "b"], units={"a": "ppb"}, na_values={"b": [-1]})
    assert (panels["a"].units, panels["b"].units, np.isnan(panels["b"].values).sum()) == ("ppb", "", 1)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: hamst.read_panel(WIDE, value=["a", "b"]), r"read_panels\(source, values=\['a', 'b'\]\)"),
        (lambda: hamst.read_panels(WIDE), "List the variables' columns in values="),
        (lambda: hamst.read_panels(WIDE, ["a", "c"]), "For 'c': There is no column 'c'"),
        (lambda: hamst.read_panels(LONG, ["a", "c"]), "For 'c': No row has 'c'"),
        (lambda: hamst.read_panels(WIDE, ["a", "a"]), "each once"),
        (lambda: hamst.read_panels(WIDE, ["a", "b"], units={"c": "m"}), "units= names 'c'"),
    ],
)
def test_a_refusal_to_read_names_its_remedy(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_panels_from_different_sources_are_matched_by_position_and_time():
    """The second network names its sites otherwise, rounds their positions, and reuses a name at another place."""
    other = WIDE[WIDE["time"] > DAYS[3]].round({"x": 4, "y": 4})
    other = other.assign(
        site=other["site"].map({"s00": "A", "s01": "B", "s02": "s00"}), time=other["time"] + 2 * DAYS.freq
    )
    other = other.dropna(subset="site").assign(x=lambda rows: rows["x"].mask(rows["site"] == "s00", 5.0))
    for names in ("ab", "ba"):
        sources = {"a": panel("a"), "b": panel("b", other)}
        both = aligned({name: sources[name] for name in names})
        assert list(both["b"].sites) == ["s00", "s00 (b)", "s01", "s02", "s03"] and len(both["a"].times) == 14
        np.testing.assert_array_equal(both["a"].values[:12, [0, 2, 3, 4]], VALUES["a"])
        np.testing.assert_array_equal(both["b"].values[6:, [0, 2, 1]], VALUES["b"][4:, :3])
        np.testing.assert_array_equal(both["b"].covariates["height"], np.tile([0, 2, 1, 2, 3], (14, 1)))


def hourly(name, zone):
    return panel(name, as_table(VALUES, COORDS, pd.date_range("2020-01-01", periods=12, freq="h", tz=zone)))


@pytest.mark.parametrize(
    ("second", "message"),
    [
        (
            lambda: panel("b", freq="2D", aggregate="mean"),
            "different steps: step 1 day and step 2 days. Read both .* freq=",
        ),
        (lambda: panel("b", WIDE.assign(time=WIDE["time"] + pd.Timedelta("12h"))), "fall between each other.* freq="),
        (lambda: panel("b", WIDE.assign(time=WIDE["time"] + pd.Timedelta("99D"))), "no period in common"),
        (lambda: panel("b", as_table(VALUES, COORDS)), "one has dates and the other numbers"),
        (lambda: replace(panel("b"), geographic=True), "different coordinates"),
    ],
)
def test_a_clash_is_refused_with_its_remedy(second, message):
    with pytest.raises(ValueError, match=message):
        hamst.fit({"a": panel("a"), "b": second()})


def test_zones_are_lined_up_or_refused():
    with pytest.raises(ValueError, match=r"different zones: UTC and none\. Read both with the same timezone="):
        aligned({"a": hourly("a", "Europe/Berlin"), "b": hourly("b", None)})
    both = aligned({"a": hourly("a", "Europe/Berlin"), "b": hourly("b", "UTC")})
    np.testing.assert_array_equal(both["b"].values[1:], VALUES["b"])
    np.testing.assert_array_equal(both["a"].values[:-1], VALUES["a"])

"""Files in the shapes that data providers ship. All their values and names are made up."""

import gzip
import shlex
import zipfile

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from providers import epa_archive, epa_download, openaq
from support import INPUTS, read

import hamst_pymc as hamst
from hamst_pymc.cli import main
from hamst_pymc.runtime import memory

MARCH, MONTHS = pd.date_range("2021-03-01", periods=6), pd.date_range("2021-03-01", periods=6, freq="MS")
TREES = ["Alder", "Birch", "Cedar"]


def hours(start, count):
    return pd.date_range(start, periods=count, freq="h")


def assert_holds(panel, times, values, sites=TREES):
    assert list(panel.sites) == sites and list(panel.times) == list(times) and panel.calendar.regular
    np.testing.assert_allclose(panel.values, np.reshape(values, panel.values.shape))


SITES = {"sites": INPUTS / "sites.csv"}
# The options, the times, and the column that holds the values in order.
TABLES = {
    "s03": ({}, MARCH, "tmax"),
    "s05": ({"value": "rh"}, MARCH, "rh"),
    "s06": ({}, MONTHS, "value"),
    "s08": ({}, hours("2021-03-31 12:00", 30), "value"),
    "s09": ({}, pd.date_range("2020-12-12", periods=40), "value"),
    "s11": ({}, [pd.Timestamp(year, 2, 15) for year in range(1965, 1973)], "value"),
    "s16": ({}, pd.date_range("2021-03-24", "2021-03-31"), "value"),
    "s18": ({}, hours("2021-03-01", 8), "value"),
    "s19": ({}, MONTHS, "value"),
    "s21": ({}, MARCH, "value"),
    "r03": ({}, hours("2021-03-01", 6), "value"),
    "r06": ({}, hours("2021-03-13 21:00", 6), "value"),
    "r07": ({}, MARCH, "value"),
    "r13": (SITES | {"site": "STN"}, MARCH, "value"),
    "r14": (SITES, MARCH, "value"),
    "r16": ({}, MARCH, "value"),
    "r28": ({"timezone": "Europe/Berlin"}, hours("2021-10-31 00:00", 6), "value"),
}


@pytest.mark.parametrize("prefix", TABLES)
def test_a_table_is_read_rightly(prefix):
    options, times, column = TABLES[prefix]
    assert_holds(read(prefix, **options), times, pd.read_csv(next(INPUTS.glob(f"{prefix}_*")))[column])


def test_headers_formats_codes_and_containers():
    rdb, commented = (
        pd.read_csv(INPUTS / name, comment="#", sep=sep, header=None)
        for name, sep in (("r10_format_row.rdb", "\t"), ("r12_commented_header.txt", ","))
    )
    assert_holds(read("r10", **SITES), MARCH, rdb[2][2:].astype(float))
    assert_holds(read("r12"), MARCH, commented[4])
    assert_holds(read("r18"), MARCH, pd.read_parquet(INPUTS / "r18_table.parquet")["value"])
    assert list(read("r15", sites=INPUTS / "sites_padded.csv").sites) == ["00071", "00072", "00073"]
    files = [pd.read_csv(INPUTS / "r19_folder" / f"{name}.csv")["value"] for name in TREES]
    for source in ("r19_folder", "r19_folder/*.csv"):
        assert_holds(hamst.read_panel(INPUTS / source), MARCH, np.transpose(files))


def test_other_libraries_frames():
    geopandas, polars = pytest.importorskip("geopandas"), pytest.importorskip("polars")
    table = pd.read_csv(INPUTS / "r26_geometry.csv")
    points = geopandas.GeoDataFrame(
        table.drop(columns=["lon", "lat"]), geometry=geopandas.points_from_xy(table["lon"], table["lat"]), crs=4326
    )
    for source, geographic in ((points, True), (points.to_crs(25832), False), (points.to_wkt(), True)):
        assert_holds(panel := hamst.read_panel(source), MARCH, table["value"])
        assert panel.geographic == geographic
    for reader in (polars.read_csv, polars.scan_csv):
        assert_holds(
            hamst.read_panel(reader(INPUTS / "r27_polars.csv")), MARCH, pd.read_csv(INPUTS / "r27_polars.csv")["value"]
        )


@pytest.mark.parametrize(
    ("prefix", "times"),
    [
        ("r20", MARCH),
        ("r21", MARCH),
        ("r22", pd.date_range("2020-02-26", "2020-03-03")),
        ("r23", pd.date_range("1960-01-01", periods=6, freq="MS")),
    ],
)
def test_a_grid_is_read_rightly(prefix, times):
    values = xr.load_dataset(next(INPUTS.glob(f"{prefix}_*")), decode_times=False)["t2m"]
    values = (values.max("expver") if prefix == "r21" else values).to_numpy().reshape(6, 4)
    assert_holds(read(prefix), times, np.insert(values, 3, np.nan, axis=0) if prefix == "r22" else values, [0, 1, 2, 3])


def test_cf_stations():
    assert_holds(read("s22"), MARCH, np.arange(12).reshape(2, 6).T, TREES[:2])
    ragged = xr.load_dataset(INPUTS / "r24_ragged.nc")
    indexed = ragged.drop_vars("row_size").assign(
        index=("obs", np.repeat(range(3), 6), {"instance_dimension": "station"})
    )
    padded = ragged[["lon", "lat", "station_name"]].assign(
        {n: (("station", "k"), ragged[n].values.reshape(3, 6)) for n in ("temp", "time")}
    )
    for source in (INPUTS / "r24_ragged.nc", indexed, padded):
        assert_holds(hamst.read_panel(source, value="temp"), MARCH, ragged["temp"].values.reshape(3, 6).T)


def test_a_360_day_calendar_and_a_level():
    grid = xr.load_dataset(INPUTS / "r22_noleap.nc", decode_times=False)
    grid["time"].attrs["calendar"] = "360_day"
    with pytest.warns(UserWarning, match="times are days since"):
        assert list(hamst.read_panel(grid).times) == list(range(6))
    levels = xr.load_dataset(INPUTS / "r20_valid_time.nc") + xr.DataArray([0, 100], {"level": [500, 850]})
    with pytest.raises(ValueError, match=r"where=\{'level': 500\}"):
        hamst.read_panel(levels)
    np.testing.assert_allclose(hamst.read_panel(levels, where={"level": "850"}).values, read("r20").values + 100)


@pytest.mark.parametrize(
    ("prefix", "options", "message"),
    [
        ("s01", {}, "candidates are 'nitrate', 'water_temp'"),
        ("s13", {}, r"na_values=\[9999.9\]"),
        ("s14", {}, "'ND'.*not detected.*detection_limit="),
        ("s15", {}, r"where=\{'parameter': 'no2'\}"),
        ("s20", {}, r"-999 \(2 times\) and 9999 \(once\).*na_values=\[-999, 9999\]"),
        ("s20", {"na_values": [9999]}, r"na_values=\[9999, -999\]"),
        ("r01", {}, "differ in 'POC'.*aggregate='mean'"),
        ("r02", {}, r"where=\{'parameter': 'no2'\}\.$"),
        ("r02", {"aggregate": "mean"}, "one quantity"),
        ("r02", {"where": {"parameter": "pm"}}, "It holds 'no2', 'o3'"),
        ("r28", {}, "clock change.*timezone="),
        ("s06", {"time": "Time"}, "without a date"),
        ("r03", {"time": "date"}, r"time=\['date', 'hour'\]"),
        ("r03", {"freq": "1D"}, "aggregate='mean'"),
        ("r03", {"freq": "often"}, "is no step"),
    ],
)
def test_a_refusal_names_the_option_that_settles_it(prefix, options, message):
    with pytest.raises(ValueError, match=message):
        read(prefix, **options)


@pytest.mark.parametrize(("prefix", "message"), [("r08", "'Birch' has two"), ("r30", "'Total'"), ("s23", "is a guess")])
def test_a_doubt_is_a_warning_and_in_the_printout(prefix, message):
    with pytest.warns(UserWarning, match=message):
        panel = read(prefix)
    assert panel.values.shape == (6, 3) and np.isfinite(panel.values).all() and message in repr(panel)


def test_the_options_settle_them():
    table = pd.read_csv(INPUTS / "r01_two_instruments.csv")
    assert_holds(read("r01", aggregate="mean"), MARCH, table.groupby(["time", "site"])["value"].mean())
    assert_holds(read("r01", where={"poc": 1}), MARCH, table.query("POC == 1")["value"])
    assert_holds(
        read("r02", where={"parameter": "O3"}),
        MARCH,
        pd.read_csv(INPUTS / "r02_parameter_column.csv").query("parameter == 'o3'")["value"],
    )
    assert_holds(read("r03", freq="1D", aggregate="max"), MARCH[:1], read("r03").values.max(axis=0))
    kept = read("s20", na_values=[-999], keep_values=[9999])
    assert np.isnan(kept.values).sum() == 2 and np.nanmax(kept.values) == 9999 and "missing: -999.0 (2)" in repr(kept)
    assert read("s14", detection_limit=2).censored.sum() == np.isnan(read("s14", na_values=["ND"]).values).sum() == 4
    assert "site from 'site'; time from 'valid_time'" in repr(read("s05", value="rh"))


def test_each_censored_cell_has_its_own_limit():
    panel = read("r09")
    assert list(panel.limits[panel.censored]) == [0.5, 10] and "censored 11.1%" in repr(panel)
    np.testing.assert_array_equal(hamst.read_panel(panel.to_xarray()).limits, panel.limits)
    means, peaks = (read("r09", freq="2D", aggregate=how) for how in ("mean", "max"))
    assert means.limits[0, 1] == 5.25 and peaks.limits[0, 1] == 10 and means.censored.sum() == 1
    assert not panel.hide(["Birch"]).censored.any()


def base(**columns):
    table = pd.read_csv(INPUTS / "r26_geometry.csv")
    return table.drop(columns="time").assign(**{k: np.repeat(v, 3) for k, v in columns.items()}) if columns else table


@pytest.mark.parametrize(
    "code", [9999.9, 999.9, 999, 99.99, 99.9, -999999, -9.99, -8888, 32767, -9, -77.7, 1e36, -12345]
)
def test_the_family_of_missing_codes(code):
    table = base()
    table.loc[[2, 7], "value"] = code
    with pytest.raises(ValueError, match="like a code for missing"):
        hamst.read_panel(table)


@pytest.mark.slow
@given(st.integers(0, 100))
def test_a_real_value_that_looks_like_a_code_is_kept(seed):
    humidity = np.append(np.random.default_rng(seed).uniform(60, 98, 15), [50, 99, 99.9])
    assert hamst.read_panel(base().assign(value=humidity)).values.max() == 99.9


SIX = np.arange(6)


@pytest.mark.parametrize(
    ("columns", "times"),
    [
        ({"Year": [2021] * 6, "Month": MONTHS.strftime("%B")}, MONTHS),
        ({"year": [2021] * 6, "DOY": 60 + SIX}, MARCH),
        ({"year": [2021] * 6, "week": 9 + SIX}, pd.date_range("2021-03-01", periods=6, freq="7D")),
        (
            {"YY": [21] * 6, "MM": [3] * 6, "DD": [1] * 6, "hh": [0] * 6, "mm": 10 * SIX},
            pd.date_range("2021-03-01", periods=6, freq="10min"),
        ),
        ({"date": ["2021-03-01"] * 6, "time": 100 * SIX + 1900}, hours("2021-03-01 19:00", 6)),
        ({"date": ["2021-03-01"] * 6, "Hour": SIX + 19}, hours("2021-03-01 19:00", 6)),
        ({"MESS_DATUM": 202103011900 + 100 * SIX}, hours("2021-03-01 19:00", 6)),
        ({"time": MONTHS.strftime("%b-%y")}, MONTHS),
        ({"time": [f"15-Feb-{year}" for year in range(38, 44)]}, [pd.Timestamp(y, 2, 15) for y in range(1938, 1944)]),
        ({"time": [f"2021-W{week:02}" for week in 9 + SIX]}, pd.date_range("2021-03-01", periods=6, freq="7D")),
        ({"time": MARCH.strftime("%Y-%m-%dT09:00+10:00")}, MARCH + pd.Timedelta("9h")),
        (
            {"time": pd.date_range("2021-03-26", periods=6, tz="Europe/Berlin").tz_convert("UTC")},
            pd.date_range("2021-03-26", periods=6),
        ),
        ({"Date Local": MARCH, "Date of Last Change": MONTHS}, MARCH),
    ],
)
def test_times_as_they_are_written(columns, times):
    assert_holds(hamst.read_panel(base(**columns)), times, base()["value"])


@pytest.mark.parametrize("today", ["2021-01-01", "2035-01-01"])
def test_a_two_digit_year_does_not_depend_on_the_day_and_one_in_the_future_is_named(today, monkeypatch, recwarn):
    monkeypatch.setattr(pd.Timestamp, "today", lambda: pd.Timestamp(today))
    assert hamst.read_panel(base(time=[f"15-Feb-{year}" for year in range(24, 30)])).times[0].year == 2024
    assert any("29 was read as 2029" in str(warning.message) for warning in recwarn) == (today < "2029")


def test_two_digit_years_form_one_run():
    years = np.arange(1942, 2026)
    table = pd.DataFrame({"x": 0, "y": 0, "date": [f"1/15/{year % 100:02}" for year in years], "value": years})
    assert list(hamst.read_panel(table).times.year) == list(years)


@pytest.mark.parametrize("cells", [MARCH.strftime("%y-%m-%d"), MARCH.strftime("%y%m%d").astype(int)])
def test_a_year_that_could_come_first_is_asked_about(cells):
    with pytest.raises(ValueError, match=r"date_format='(%y-?%m-?%d)'") as refusal:
        hamst.read_panel(base(date=cells))
    assert_holds(
        hamst.read_panel(base(date=cells), date_format=str(refusal.value).split("date_format='")[1].split("'")[0]),
        MARCH,
        base()["value"],
    )


def test_visits_on_different_days_get_advice_and_a_step():
    table = base().assign(time=np.repeat(MONTHS, 3) + pd.to_timedelta(np.tile([2, 3, 5], 6), "D"))
    with pytest.warns(UserWarning, match="freq='MS'"):
        hamst.read_panel(table)
    assert_holds(hamst.read_panel(table, freq="MS"), MONTHS, table["value"])


def test_a_row_key_is_never_the_site_or_the_value():
    table = base().drop(columns="site").rename(columns={"value": "ozone"})
    panel = hamst.read_panel(table.assign(id=np.arange(18) * 7 + 100))
    assert panel.name == "ozone" and panel.values.shape == (6, 3)
    with pytest.raises(ValueError, match="only the row keys"):
        hamst.read_panel(table.drop(columns="ozone").reset_index())


def test_archives_sheets_units_and_a_file_for_each_station(tmp_path):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as archive:
        archive.writestr("README.txt", "About these data.")
        for name, rows in base().groupby("site"):
            archive.writestr(
                f"data/{name}.csv", "date,temp\nUTC,degC\n" + rows[["time", "value"]].to_csv(index=False, header=False)
            )
    assert_holds(panel := hamst.read_panel(tmp_path / "all.zip", **SITES), MARCH, base()["value"])
    assert panel.label == "temp (degC)"
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        base().assign(value=1.5).to_excel(book, sheet_name="old", index=False)
        base().to_excel(book, sheet_name="new", index=False)
    assert_holds(hamst.read_panel(tmp_path / "book.xlsx", sheet="new"), MARCH, base()["value"])
    assert "sheet 'old' of 'old', 'new'" in repr(hamst.read_panel(tmp_path / "book.xlsx"))


@pytest.mark.parametrize("name", ["large.csv.gz", "large.zip"])
def test_an_archive_that_would_not_fit_is_refused(name, tmp_path, monkeypatch):
    (tmp_path / "large.csv.gz").write_bytes(gzip.compress(b"0," * 2_000_000))
    with zipfile.ZipFile(tmp_path / "large.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("large.csv", b"0," * 2_000_000)
    monkeypatch.setattr(memory, "memory_limit", lambda: 5e7)
    with pytest.raises(MemoryError, match="unpacks to more"):
        hamst.read_panel(tmp_path / name)


@pytest.mark.parametrize("prefix", ["r16", "r18", "r20"])
def test_a_truncated_download_is_named(prefix, tmp_path):
    source = next(INPUTS.glob(f"{prefix}_*"))
    (tmp_path / source.name).write_bytes(source.read_bytes()[: source.stat().st_size // 2])
    with pytest.raises(ValueError, match=r"(Download|Copy) .*again"):
        hamst.read_panel(tmp_path / source.name)


def test_openaqs_hours_become_local_days():
    panel = hamst.read_panel(openaq(), where={"parameter": "o3"}, freq="1D", aggregate="sum")
    hourly = openaq().query("parameter == 'o3'")
    assert_holds(
        panel, MARCH, hourly.groupby([hourly["datetimeLocal"].str[:10], "location_id"])["value"].sum(), [11, 12, 13]
    )


@pytest.mark.slow
@pytest.mark.filterwarnings("default::hamst_pymc.ConvergenceWarning")
@pytest.mark.parametrize(
    ("table", "read_as"),
    [
        (epa_archive, "site from 'State Code', 'County Code', 'Site Num'; time from 'Date Local'"),
        (epa_download, "site from 'Site ID'; time from 'Date'; lon from 'Site Longitude'"),
    ],
)
def test_the_command_lines_own_advice_leads_to_a_fit(table, read_as, tmp_path, capsys):
    table().to_csv(tmp_path / "daily.zip", index=False)
    arguments = [
        "fit",
        str(tmp_path / "daily.zip"),
        "-o",
        str(tmp_path / "fit.nc"),
        "--method",
        "laplace",
        "--draws",
        "30",
    ]
    for _ in range(4):
        if (code := main(arguments)) == 0:
            break
        advice = capsys.readouterr().err.split("as with ")[1]
        arguments += shlex.split(advice.split(". ")[0].split(", or ")[0].strip().rstrip("."))
    assert code == 0 and "--where" in arguments and read_as in capsys.readouterr().out
    assert "Mean" in arguments[arguments.index("--value") + 1]


@pytest.mark.parametrize("names", [["Long Beach", "Long Island", "Yonkers"], TREES])
def test_position_options_may_name_columns_of_the_table_of_sites(names):
    sites = pd.DataFrame({"site": names, "geoLaenge": [1.0, 2, 3], "geoBreite": [50.0, 52, 51]})
    wide = pd.DataFrame(np.arange(18.0).reshape(6, 3), columns=names).assign(date=MARCH)
    panel = hamst.read_panel(wide, sites=sites, lon="geoLaenge", lat="geoBreite")
    assert np.array_equal(panel.values, wide[names]) and np.array_equal(panel.coords, sites.iloc[:, 1:])


def test_times_or_months_may_be_the_names_of_columns():
    sites = pd.DataFrame({"site": TREES, "lon": [1.0, 2, 3], "lat": [50.0, 52, 51]})
    values = np.random.default_rng(0).normal(size=(3, 24))
    yearly = hamst.read_panel(sites.join(pd.DataFrame(values, columns=map(str, range(1990, 2014)))))
    assert np.array_equal(yearly.values, values.T) and list(yearly.times) == list(range(1990, 2014))
    months = pd.date_range("2001-01", periods=24, freq="MS")
    rows = sites.merge(pd.DataFrame({"Year": [2001, 2002]}), how="cross")
    monthly = hamst.read_panel(rows.join(pd.DataFrame(values.reshape(6, 12), columns=months[:12].strftime("%b"))))
    assert np.array_equal(monthly.values, values.T) and list(monthly.times) == list(months)


def test_a_file_without_a_header_is_told_so(tmp_path):
    (tmp_path / "bare.csv").write_text("A,1.5,50.5,2001,3.2\nB,2.5,51.5,2001,3.4\nA,1.5,50.5,2002,3.1\n")
    with pytest.raises(ValueError, match="Add a first line of names"):
        hamst.read_panel(tmp_path / "bare.csv")

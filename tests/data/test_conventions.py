"""Times and formats mean what their sources define, in and out. All values and names are made up."""

import os
import re
import subprocess
import sys
import zipfile

import h5netcdf
import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from providers import days, station_rows
from support import INPUTS, PLAIN, quick_fit

import hamst_pymc as hamst
from hamst_pymc.cli import main

SITES = pd.DataFrame({"site": list("ABC"), "lon": [-121.1, -121.9, -120.4], "lat": [37.2, 37.6, 36.9]})
DAILY = {"freq": "1D", "aggregate": "mean"}


def read(prefix, **options):
    return hamst.read_panel(next(p for p in INPUTS.glob(f"{prefix}_*") if "sites" not in p.name), **options)


def rows(**columns):
    return SITES.merge(pd.DataFrame(columns), how="cross")


def hours(start, count=72):
    return pd.date_range(start, periods=count, freq="h")


def grid(times, values=None, name="t2m", **attributes):
    cells = np.asarray(280.0 + np.arange(len(times)) if values is None else values)[:, None, None].repeat(2, 1)
    axes = {"time": times, "latitude": [37.0, 38.0], "longitude": [239.0, 240.0]}
    return xr.Dataset({name: (list(axes), cells.repeat(2, 2), attributes)}, axes)


@pytest.fixture
def saved(tmp_path):
    def save(data, name="data.nc"):
        data.to_netcdf(tmp_path / name, engine="h5netcdf")
        return tmp_path / name

    return save


def test_instants_stay_instants_whoever_s_days_are_wanted(saved):
    times, values = hours("2021-07-01 07:00"), np.arange(72.0) // 24
    for source in (
        saved(grid(times, values)),
        rows(epoch=(times - pd.Timestamp(0)) // pd.Timedelta("1s"), value=values),
        rows(time=times.strftime("%FT%R+0000"), value=values),
        rows(time_utc=times, value=values),
    ):
        named = {"time": "epoch"} if "epoch" in getattr(source, "columns", ()) else {}
        panel = hamst.read_panel(source, timezone="America/Los_Angeles", **DAILY, **named)
        assert list(panel.values[:, 0]) == [0, 1, 2] and panel.times[0] == pd.Timestamp("2021-07-01")
        assert hamst.read_panel(source, timezone="America/Los_Angeles", **named).times.equals(times)


def test_stamps_that_end_their_hour_count_in_the_day_before(saved):
    ends = hours("2021-03-01 01:00")
    starts = ends - pd.Timedelta("1h")
    values = 10.0 * starts.day
    openaq = rows(datetime=ends.strftime("%FT%T-08:00"), value=values).rename(columns={"site": "location"})
    for source, options in (
        (openaq.assign(location_id=openaq["location"].map(ord), sensors_id=1), {}),
        (rows(date=starts.strftime("%F"), value=values, **{"Hour Ending": starts.hour + 1}), {}),
        (saved(grid(ends, values, "tp")), {}),
        (rows(time=ends, value=values), {"period_ending": True}),
    ):
        assert list(hamst.read_panel(source, **DAILY, **options).values[:, 0]) == [10, 20, 30]


def test_local_days_and_a_column_of_zones(tmp_path):
    local, utc = hours("2021-03-01"), hours("2021-03-01 08:00")
    columns = {
        f"{part} {zone}": times.strftime(pattern)
        for zone, times in (("Local", local), ("GMT", utc))
        for part, pattern in (("Date", "%F"), ("Time", "%R"))
    }
    assert list(hamst.read_panel(rows(value=1.0 * local.day, **columns), **DAILY).values[:, 0]) == [1, 2, 3]
    lines = ["# USGS", "agency_cd\tsite_no\tdatetime\ttz_cd\t01_00060", "5s\t15s\t20d\t6s\t14n"]
    for site, zone, behind in (("0301", "EDT", "4h"), ("0302", "CDT", "5h")):
        lines += [
            f"USGS\t{site}\t{t - pd.Timedelta(behind):%F %R}\t{zone}\t{t.hour}.5" for t in hours("2021-07-01 12:00", 8)
        ]
    (tmp_path / "flow.rdb").write_text("\n".join(lines))
    panel = hamst.read_panel(tmp_path / "flow.rdb", value="01_00060", sites=SITES[:2].assign(site=["0301", "0302"]))
    assert list(panel.values[0]) == [12.5, 12.5] and panel.times[0].hour == 12


def test_weeks():
    assert list(read("g11").times) == list(pd.date_range("2021-01-04", periods=10, freq="7D"))
    assert list(read("g12").times) == list(pd.date_range("2014-12-14", periods=5, freq="7D"))
    packed = rows(yearweek=[202051, 202052, 202053, 202101], value=[1.0, 2, 4, 3])
    assert list(hamst.read_panel(packed).times) == list(pd.date_range("2020-12-14", periods=4, freq="7D"))
    assert hamst.read_panel(packed, weeks="cdc").times[0] == pd.Timestamp("2020-12-13")


def test_a_sum_over_a_period_that_is_mostly_absent_is_missing():
    table = station_rows(days(120), 3).assign(value=2.0)
    table = table[~((table["site"] == "s1") & table["time"].between("2021-03-03", "2021-03-31"))]
    panel = hamst.read_panel(table, freq="MS", aggregate="sum")
    np.testing.assert_array_equal(panel.values[2], [62, np.nan, 62])
    assert "min_coverage=0" in repr(panel)
    assert hamst.read_panel(table, freq="MS", aggregate="sum", min_coverage=0).values[2, 1] == 4


def test_valid_ranges_and_bounds(saved):
    values, limits = np.array([10, 20, 237, 40, 50, 60], "int16"), np.array([0, 100], "int16")
    for about, scale in (({"valid_range": limits}, 1), ({"valid_max": limits[1], "scale_factor": 0.1}, 0.1)):
        panel = hamst.read_panel(saved(grid(days(6), values, **about)))
        np.testing.assert_allclose(panel.values[:, 0], scale * np.where(values > 100, np.nan, values))
    edges = np.array([0.0, 31, 59, 90, 120, 151, 181])
    means = grid(edges[1:]).assign(time_bnds=(("time", "two"), np.c_[edges[:-1], edges[1:]]))
    means["time"].attrs = {"units": "days since 2001-01-01", "calendar": "noleap", "bounds": "time_bnds"}
    assert list(hamst.read_panel(saved(means)).times) == list(pd.date_range("2001-01-01", periods=6, freq="MS"))


def test_a_rotated_pole_agrees_with_spherical_trigonometry(saved):
    pole = {"grid_mapping_name": "rotated_latitude_longitude", "grid_north_pole_latitude": 37.5}
    pole["grid_north_pole_longitude"] = 177.5
    data = grid(days(8), grid_mapping="pole").rename(latitude="grid_latitude", longitude="grid_longitude")
    (lon, lat), tilt = np.radians([[239, 240, 239, 240], [37, 37, 38, 38]]), np.radians(90 - 37.5)
    x, y, z = np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)
    turned = np.degrees(
        [np.arctan2(y, np.cos(tilt) * x - np.sin(tilt) * z), np.arcsin(np.sin(tilt) * x + np.cos(tilt) * z)]
    )
    expected = np.column_stack([(turned[0] + 177.5) % 360 - 180, turned[1]])
    np.testing.assert_allclose(hamst.read_panel(saved(data.assign(pole=((), 0, pole)))).coords, expected, atol=1e-6)
    with pytest.raises(ValueError, match="its pole is not given"):
        hamst.read_panel(data)


def test_files_of_360_days_follow_one_another(saved, tmp_path):
    for year in (0, 1):
        data = grid(360 * year + np.arange(360) + 0.5)
        data["time"].attrs = {"units": "days since 2000-01-01", "calendar": "360_day"}
        saved(data, f"{year}.nc")
    with pytest.warns(UserWarning, match="times are days since"):
        assert list(hamst.read_panel(tmp_path).times) == list(range(720))


def test_a_download_of_two_files_and_a_ragged_array_with_spare_slots(saved, tmp_path):
    with zipfile.ZipFile(tmp_path / "era5.zip", "w") as archive:
        for name in ("t2m", "tp"):
            archive.write(saved(grid(days(6), name=name), f"{name}.nc"), f"{name}.nc")
    assert list(hamst.read_panel(tmp_path / "era5.zip", value="t2m").covariates) == ["tp"]
    ragged = xr.load_dataset(INPUTS / "r24_ragged.nc").drop_vars("row_size")
    index = np.append(np.repeat(range(3), 6)[:-2], [-99, -99])
    spare = ragged.assign(index=("obs", index, {"instance_dimension": "station", "_FillValue": -99}))
    assert np.isfinite(hamst.read_panel(saved(spare), value="temp").values).sum() == 16


def test_stations_files_with_their_own_elements_and_quality_flags(tmp_path):
    for k, name in enumerate("AB"):
        table = pd.DataFrame({"STATION": name, "DATE": days(6), "LATITUDE": 50 + k, "LONGITUDE": 5.0})
        table = table.assign(TMAX=[11, 14, 12, 19, 13, 15], TMAX_ATTRIBUTES=[",,E"] * 3 + [",I,E"] + [",,E"] * 2)
        table.assign(**{f"WT{k}{n}": 1 for n in range(9 * k)}).to_csv(tmp_path / f"{name}.csv", index=False)
    with pytest.warns(UserWarning, match=r"quality control.*keep_values=\[19\]"):
        assert np.isnan(hamst.read_panel(tmp_path, value="TMAX").values).sum(axis=1).tolist() == [0, 0, 0, 2, 0, 0]
    assert np.isfinite(hamst.read_panel(tmp_path, value="TMAX", keep_values=[19]).values).all()


def test_a_workbook_from_1904_and_a_buoy_without_a_fix(tmp_path):
    book = openpyxl.Workbook()
    book.epoch = openpyxl.utils.datetime.CALENDAR_MAC_1904
    table = rows(date=(days(4) - pd.Timestamp("1904-01-01")).days, value=[1.5, 2.5, 2.0, 3.5])
    table.loc[0, ["lon", "lat"]] = 0.0
    for row in [table.columns, *table.to_numpy()]:
        book.active.append(list(row))
    book.save(tmp_path / "mac.xlsx")
    panel = hamst.read_panel(tmp_path / "mac.xlsx")
    assert list(panel.times) == list(days(4)) and panel.coords.tolist() == SITES[["lon", "lat"]].to_numpy().tolist()


def test_x_and_y_that_hold_degrees():
    assert read("g13").geographic
    with pytest.warns(UserWarning, match="Are 'x' and 'y' degrees"):
        hamst.read_panel(station_rows(days(5)).rename(columns={"lon": "x", "lat": "y"}))


def test_a_grid_round_a_pole():
    table = station_rows(days(8), lon=[0, 60, 120, 180, -120, -60, 0], lat=[-80, -78, -82, -79, -81, -77, -90])
    for size in (8, 40):
        cells = hamst.make_grid(hamst.read_panel(table), size)
        assert cells["lat"].min() == -90 and -77 < cells["lat"].max() < -74
        np.testing.assert_allclose(np.diff(cells["lon"], append=cells["lon"][0] + 360), 360 / size)


SHAPES = {
    "g14": ({"sites": INPUTS / "sites.csv", "site": "Name", "time": "Sampled", "value": "zinc"}, (5, 2)),
    "g15": ({"value": "tmax"}, (8, 1)),
    "g16": ({"sites": INPUTS / "g16_sites.csv", "time": "date", "value": "tmax"}, (7, 1)),
    "g18": (
        {
            "value": "Daily Mean PM2.5 Concentration",
            "aggregate": "mean",
            "where": {"AQS Parameter Code": [88101, 88502]},
        },
        (6, 2),
    ),
    "g19": ({"header": 10, "sites": SITES[:1], "value": "Temperatur"}, (2, 1)),
    "g20": ({"sites": INPUTS / "sites.csv"}, (5, 2)),
    "g21": ({"sites": INPUTS / "g21_sites.csv", "value": "Rain"}, (5, 2)),
}


@pytest.mark.parametrize("prefix", SHAPES)
def test_awkward_files_are_read(prefix):
    values = read(prefix, **SHAPES[prefix][0]).values
    assert values.shape == SHAPES[prefix][1] and np.isfinite(values).all()


@pytest.mark.parametrize(
    ("prefix", "remedy"), [("g17", "value='PRCP'"), ("g19", "header=10"), ("g23", "no header.*pandas")]
)
def test_a_refusal_names_a_way_on(prefix, remedy):
    with pytest.raises(ValueError, match=remedy):
        read(prefix)


def test_a_storm_is_not_made_a_gap_in_silence():
    table, rng = station_rows(days(60)), np.random.default_rng(0)
    table["rain"] = np.where(rng.random(300) < 0.3, rng.exponential(0.6, 300), 0).round(1)
    assert (
        hamst.read_panel(table.assign(rain=table["rain"].mask(table.index // 5 == 31, 48.2))).covariates["rain"].max()
        == 48.2
    )
    table.loc[155:159, "rain"] = 88.0 + 211
    with pytest.warns(UserWarning, match=r"keep_values=\[299\]"):
        hamst.read_panel(table)
    assert hamst.read_panel(table, keep_values=[299]).covariates["rain"].max() == 299


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
def test_what_is_written_follows_cf(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    quick_fit(hamst.read_panel(station_rows(days(30)), units="K"), method="laplace", **PLAIN).save("fit.nc")
    assert main(["predict", "fit.nc", "--grid", "3", "--steps", "1", "-o", "map.nc", "-q"]) == 0
    assert main(["forecast", "fit.nc", "-o", "stations.nc", "-q"]) == 0
    for name in ("map.nc", "stations.nc"):
        with h5netcdf.File(name) as file:
            for axis, units in (("time", ".* since .*"), ("lon", "degrees_east"), ("lat", "degrees_north")):
                assert file[axis].dtype == float and "_FillValue" not in file[axis].attrs
                assert re.fullmatch(units, file[axis].attrs["units"])
    assert "timeseries_id" in [v.attrs.get("cf_role") for v in xr.load_dataset("stations.nc").variables.values()]


@pytest.mark.slow
def test_output_survives_a_windows_code_page(tmp_path):
    station_rows(days(20)).replace("s0", "Łódź").to_csv(tmp_path / "rows.csv", index=False)
    code = (
        "from hamst_pymc.cli import main;"
        "assert not main('fit rows.csv --transform sqrt --method laplace --variant gp --draws 30 -o fit.nc'.split());"
        "assert not main('forecast fit.nc -q'.split())"
    )
    environment = os.environ | {"PYTHONIOENCODING": "cp1252"}
    done = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, env=environment, capture_output=True)
    assert done.returncode == 0, done.stderr
    assert "Łódź,".encode() in done.stdout

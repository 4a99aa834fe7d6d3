import io

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import hamst_pymc as hamst

SITES = pd.DataFrame({"site": ["007", "012", "Köln"], "lon": [-156.8, 179.5, -170.25], "lat": [71.3, -5.5, 60.0]})
DATES = pd.date_range("2006-07-10", periods=6)


def clean_table():
    table = SITES.merge(pd.DataFrame({"time": DATES}), how="cross")
    return table.assign(value=np.where(np.arange(18) == 4, np.nan, np.arange(18) * 1.25 - 3))


def assert_is_clean(panel):
    assert list(panel.sites) == list(SITES["site"]) and list(panel.times) == list(DATES) and panel.geographic
    np.testing.assert_array_equal(panel.values, clean_table()["value"].to_numpy().reshape(3, 6).T)
    np.testing.assert_allclose((panel.coords - SITES[["lon", "lat"]].to_numpy() + 1) % 360, 1)


def csv(table=None, **keywords):
    return (clean_table() if table is None else table).to_csv(index=False, **keywords)


def dated(pattern):
    return csv(date_format=pattern).encode()


def compass(column, letters):
    return [f"{abs(value)}{letters[value < 0]}" for value in clean_table()[column]]


FILES = {
    "clean": csv().encode(),
    "byte-order mark": csv().encode("utf-8-sig"),
    "UTF-16 with tabs": csv(sep="\t").encode("utf-16"),
    "UTF-16 without a mark": csv().encode("utf-16-le"),
    "Windows-1252": csv(lineterminator="\r\n").encode("cp1252"),
    "decimal commas": csv(sep=";", decimal=",").encode(),
    "other names": csv(header=["STATION", "Longitude", "Latitude (deg)", "Date", "Temp"]).encode(),
    "stray spaces": csv().replace(",", " , ").encode(),
    "empty rows": csv().replace("\n", "\n\n,,,,\n").encode(),
    "title and footnote": ("Station data, July\n\n" + csv() + "Source: a survey\n").encode(),
    "row numbers": clean_table().to_csv().encode(),
    "day first": dated("%d/%m/%Y"),
    "month first": dated("%m/%d/%y"),
    "month names": dated("%d %b %Y"),
    "compact dates": dated("%Y%m%d"),
    "zoned dates": dated("%Y-%m-%dT02:00:00+02:00"),
    "shuffled": csv(clean_table().sample(frac=1, random_state=0)).encode(),
    "absent row": csv(clean_table().dropna()).encode(),
    "compass letters": csv(clean_table().assign(lon=compass("lon", "EW"), lat=compass("lat", "NS"))).encode(),
    "exponents": csv(float_format="%.6E").encode(),
    "0 to 360": csv(clean_table().assign(lon=lambda table: table["lon"] % 360)).encode(),
    **{
        f"missing as {spelling}": csv(na_rep=spelling).encode()
        for spelling in ("NA", "n/a", "NaN", "-", "#N/A", "null")
    },
}


@pytest.mark.parametrize("name", FILES)
def test_a_file_as_people_save_it_gives_the_clean_panel(name, tmp_path):
    (tmp_path / "data.csv").write_bytes(FILES[name])
    assert_is_clean(hamst.read_panel(tmp_path / "data.csv"))


def test_other_code_pages_are_named_and_mixed_ones_refused(tmp_path):
    (tmp_path / "russian.csv").write_bytes(csv().replace("Köln", "Омск").encode("cp1251"))
    assert hamst.read_panel(tmp_path / "russian.csv", encoding="cp1251").sites[-1] == "Омск"
    (tmp_path / "mixed.csv").write_bytes(csv().encode().replace("ö".encode(), b"\xf6", 1))
    with pytest.raises(ValueError, match="encoding="):
        hamst.read_panel(tmp_path / "mixed.csv")


def test_a_missing_value_code_in_a_covariate_is_never_taken_for_a_number():
    panel = hamst.read_panel(clean_table().assign(wind=[-999, *range(17)]))
    assert np.isnan(panel.covariates["wind"][0, 0])


def test_excel_and_wide_tables(tmp_path):
    clean_table().to_excel(tmp_path / "long.xlsx", index=False, startrow=2)
    assert_is_clean(hamst.read_panel(tmp_path / "long.xlsx"))
    wide = clean_table().pivot(index="time", columns="site", values="value")
    wide.to_csv(tmp_path / "wide.csv")
    SITES.assign(elev=[1, 2, 3]).to_csv(tmp_path / "sites.csv", index=False)
    for source in (wide, wide.T, tmp_path / "wide.csv", clean_table().drop(columns=["lon", "lat"])):
        panel = hamst.read_panel(source, sites=tmp_path / "sites.csv")
        assert_is_clean(panel)
        assert np.all(panel.covariates["elev"] == [1, 2, 3])


def test_station_arrays_and_netcdf(tmp_path):
    stations = hamst.read_panel(clean_table(), units="K").to_xarray()
    stations.to_netcdf(tmp_path / "stations.nc")
    for source in (stations, stations["value"].T, tmp_path / "stations.nc"):
        assert_is_clean(hamst.read_panel(source))
        assert hamst.read_panel(source).units == "K"


def test_land_is_left_out_of_a_grid():
    grid = xr.DataArray(np.arange(36.0).reshape(6, 2, 3), {"time": DATES, "lat": [0, 5], "lon": [170, 180, 190]})
    panel = hamst.read_panel(grid.where((grid["lat"] > 0) | (grid["lon"] < 190)))
    assert len(panel.sites) == 5
    for (lon, lat), column in zip(panel.coords, panel.values.T, strict=True):
        np.testing.assert_array_equal(column, grid.sel(lon=lon, lat=lat))


def at_times(times):
    return hamst.read_panel(pd.DataFrame({"site": "a", "x": 0, "y": 0, "time": times, "value": np.arange(len(times))}))


@given(
    st.sampled_from(["YS", "YE", "QS", "MS", "ME", "W", "D", "h", "15min", "30D"]),
    st.sets(st.integers(2, 12), max_size=6),
)
def test_an_absent_period_is_a_missing_row(frequency, absent):
    full = pd.date_range("1999-12-01", periods=14, freq=frequency)
    panel = at_times(full.delete(list(absent)))
    assert panel.calendar.regular and list(panel.times) == list(full)
    assert set(np.flatnonzero(np.isnan(panel.values))) == absent


def test_numbers_and_irregular_times():
    assert list(at_times([1990, 1991, 1994]).times) == [1990, 1991, 1992, 1993, 1994]
    assert at_times(np.round(1990 + np.arange(30) / 12, 3)).calendar.regular
    assert at_times(
        pd.date_range("2000-01-01", periods=9, freq="MS") + pd.to_timedelta([15, 14, 15] * 3, "D")
    ).calendar.regular
    irregular = at_times([0.0, 1.0, 1.7, 3.1, 4.1])
    assert len(irregular.times) == 5 and "irregular, usual step 1" in repr(irregular)


def test_a_panel_prints_as_a_short_summary():
    text = repr(hamst.read_panel(clean_table()))
    assert "3 sites × 6 times" in text and "2006-07-10 to 2006-07-15, step 1 day" in text and "5.6%" in text


def changed(column, row, value):
    table = clean_table().astype({column: object})
    table.loc[row, column] = value
    return table


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (pd.concat([clean_table(), clean_table()[:1]]), "two rows for site 007 at 2006-07-10"),
        (changed("lat", 1, 70.0), "'007' has two positions"),
        (changed("value", 1, np.inf), "infinite"),
        (changed("value", 1, "warm"), "'warm', which is not a number"),
        (changed("value", [1, 2, 3], -999), r"na_values=\[-999\]"),
        (changed("time", 1, "someday"), "'someday', which is not a time"),
        (clean_table().assign(value=np.nan), "everything is missing"),
        (clean_table().assign(time=np.tile([f"0{d}/07/2006" for d in range(1, 7)], 3)), "dayfirst=True"),
        (clean_table().assign(value="1,234"), "decimal=','"),
        (clean_table().rename(columns={"lon": "lat", "lat": "lon"}), "swapped"),
        (clean_table().assign(lon=5e5, lat=4e6), "UTM"),
        (clean_table().drop(columns="lat"), "no positions"),
        (clean_table().rename(columns={"value": "a"}).assign(b=1.0), "value="),
    ],
)
def test_bad_or_ambiguous_input_is_named(table, message):
    with pytest.raises(ValueError, match=message):
        hamst.read_panel(table)


def test_options_settle_what_is_ambiguous():
    table = changed("value", [1, 2], -999).assign(time=np.tile([f"0{d}/07/2006" for d in range(1, 7)], 3))
    days, months = (
        hamst.read_panel(table, dayfirst=first, na_values=codes) for first, codes in ((True, [-999]), (False, []))
    )
    assert (days.times[-1], months.times[-1]) == (pd.Timestamp("2006-07-06"), pd.Timestamp("2006-06-07"))
    assert np.isnan(days.values[1, 0]) and months.values[1, 0] == -999


def test_the_sample_data():
    panel = hamst.load_sea_temperatures()
    assert panel.values.shape == (54, 36) and 18 < panel.values.min() < panel.values.max() < 32


def test_real_panels_read_as_pandas_reads_them(data_folder):
    text = (data_folder / "ny_ozone.csv").read_text()
    expected = pd.read_csv(io.StringIO(text)).pivot(index="time", columns="site", values="value")
    np.testing.assert_allclose(hamst.read_panel(data_folder / "ny_ozone.csv").values, expected)

"""Shapes that providers ship, which are read rightly or else get a message with a remedy that works."""

import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from support import field_table

import hamst_pymc as hamst

SITES = pd.DataFrame({"site": ["north", "south"], "lon": [1.0, 2.0], "lat": [55.0, 51.0]})


def grid(times):
    values = np.random.default_rng(0).normal(size=(len(times), 2, 2))
    return xr.Dataset({"v": (("time", "lat", "lon"), values)}, {"time": times, "lat": [40.0, 41], "lon": [3.0, 4]})


def test_bounds_of_any_name_are_no_variable_to_model():
    edges = 365.0 * np.arange(9)
    data = grid(edges[1:]).assign(edges=(("time", "two"), np.c_[edges[:-1], edges[1:]]))
    data["time"].attrs = {"units": "days since 1991-01-01", "calendar": "noleap", "bounds": "edges"}
    assert hamst.read_panel(data).times[0].year == 1991


@pytest.mark.parametrize("units", ["degree_east degree_north", "degrees_E degrees_N", "degreeE degreesN"])
def test_every_spelling_of_degrees_is_geographic(units):
    data = grid(range(8)).rename(lon="X", lat="Y")
    data["X"].attrs, data["Y"].attrs = ({"units": unit} for unit in units.split())
    assert hamst.read_panel(data).geographic


def test_a_grid_mapping_needs_no_wkt_and_one_that_is_not_understood_is_named():
    about, data = pyproj.CRS(32632).to_cf(), grid(range(8)).rename(lon="x", lat="y")
    about = {name: value for name, value in about.items() if name != "crs_wkt"}
    crs = hamst.read_panel(data.assign(crs=((), 0, about))).reading.crs
    assert pyproj.Transformer.from_crs(4326, crs, always_xy=True).transform(9, 0) == pytest.approx((5e5, 0), abs=1e-3)
    with pytest.warns(UserWarning, match="grid mapping is not understood"):
        hamst.read_panel(data.assign(crs=((), 0, {"grid_mapping_name": "potato"})), x="x", y="y")


def test_cdf_5_is_named(tmp_path):
    (tmp_path / "big.nc").write_bytes(b"CDF\x05" + bytes(400))
    with pytest.raises(ValueError, match=r"CDF-5.*nccopy"):
        hamst.read_panel(tmp_path / "big.nc")


def test_packed_weeks_are_questioned_and_the_remedy_works():
    table = SITES.merge(pd.DataFrame({"time": [202150, 202151, 202152, 202201]}), how="cross").assign(value=range(8))
    with pytest.warns(UserWarning, match="weeks='iso'"):
        hamst.read_panel(table)
    assert list(hamst.read_panel(table, weeks="iso").times) == list(pd.date_range("2021-12-13", periods=4, freq="7D"))


def test_a_week_that_no_rule_has_is_not_sent_to_the_other_rule():
    table = SITES.merge(pd.DataFrame({"year": 1993, "week": range(45, 54)}), how="cross").assign(value=np.arange(18.0))
    with pytest.raises(ValueError, match=r"no week 53\. Correct the row, or give each week's first day"):
        hamst.read_panel(table)


def test_a_remark_after_the_last_column(tmp_path):
    for name in SITES["site"]:
        rows = [f"  2020  {month:2d}  {month + 3:4.1f}" + "  Provisional" * (month > 10) for month in range(1, 13)]
        (tmp_path / f"{name}.txt").write_text("\n".join([name, "  yyyy  mm  tmax", *rows]))
    assert hamst.read_panel(tmp_path, sites=SITES, value="tmax", header=2).values[-1, 0] == 15


def test_a_legend_above_the_header_points_to_header_which_works(tmp_path):
    lines = ["VV = sight (0=low, 1=fair,..., 5=good, 6=fine,..., 9=far)", "", "# STN,YYYYMMDD,HH,T,VV,N,U", ""]
    (path := tmp_path / "hours.txt").write_text(
        "\n".join(lines + [f"7,20010101,{h},2{h}.5,3,4,80" for h in range(1, 7)])
    )
    options = {"sites": pd.DataFrame({"site": ["7"], "lon": [5.0], "lat": [52.0]}), "value": "T"}
    with pytest.raises(ValueError, match="header="):
        hamst.read_panel(path, **options)
    assert hamst.read_panel(path, header=3, **options).values[-1, 0] == 26.5


def test_a_site_of_two_columns_may_have_a_blank_part():
    table = pd.DataFrame({"State": [None, "E", "W"], "Country": list("ABB"), "Lat": [10, 20, 22], "Long": [5, 9, 7]})
    table = table.assign(**{f"1/{day}/20": day + np.arange(3) for day in range(20, 26)})
    assert list(hamst.read_panel(table, site=["Country", "State"]).sites) == ["A", "B-E", "B-W"]


def test_a_placeholder_position_and_a_moving_survey_are_named():
    table = field_table(range(10), 4).rename(columns={"x": "lon", "y": "lat"})
    table[["lon", "lat"]] = (table[["lon", "lat"]] / 50 + [12, 42]).mask(table["site"] == "s03", 0.0)
    with pytest.warns(UserWarning, match=r"'s03' is at \(0, 0\)"):
        hamst.read_panel(table, value="value")
    with pytest.warns(UserWarning, match="for fixed sites"):
        hamst.read_panel(table.drop(columns="site").assign(lon=table["a"], lat=table["b"]), value="value")


def test_a_site_code_may_be_given_as_text_or_as_a_number():
    panel = hamst.read_panel(field_table(range(6), 3).assign(site=["8111", "8112", "9"] * 6), value="value")
    for code in ("8111", 8111):
        assert np.isnan(panel.hide([code]).sel(site=code).values).all()
        draws = panel.to_xarray()["value"].expand_dims(chain=1, draw=2)
        assert "8111" in hamst.plots.fan(draws, code).get_title()

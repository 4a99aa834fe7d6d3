"""Whatever comes after a fit is read as the fitted data were."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from providers import days, station_rows
from support import PLAIN, quick_fit

import hamst_pymc as hamst
from hamst_pymc.data.append import appended
from hamst_pymc.data.readers.later import later_rows
from hamst_pymc.data.reading import Reading

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
FEW = {"draws": 40, "random_seed": 1, "progressbar": False}
WINDS = [0.0, 3.0, 6.0, 9.0, 12.0]
NAMES = [f"s{k}" for k in range(5)]


def fit_of(panel, **options):
    return quick_fit(panel, method="laplace", **PLAIN | options)


def extended(panel, rows, **options):
    return appended(panel, later_rows(panel, rows, options))


def medians(draws):
    return draws["y"].median(["chain", "draw"]).to_numpy().ravel()


@pytest.fixture(scope="module")
def windy():
    table = station_rows(days(40))
    table["wind"] = np.random.default_rng(1).uniform(0, 12, len(table))
    return fit_of(hamst.read_panel(table.assign(value=table["value"] + 2 * table["wind"])), covariates=["wind"])


def labelled_winds():
    wide = pd.DataFrame([WINDS], pd.to_datetime(["2021-02-10"]), NAMES).iloc[:, ::-1]
    long = pd.DataFrame({"wind": WINDS, "time": "2021-02-10", "site": NAMES})[::-1]
    array = xr.DataArray(wide.to_numpy(), {"time": wide.index, "site": wide.columns.to_numpy()}, ("time", "site"))
    positions = station_rows(days(1))[["lon", "lat"]].assign(wind=WINDS)[::-1]
    return {
        "wide": {"wind": wide},
        "transposed": {"wind": wide.T},
        "spare times": {"wind": pd.concat([wide.shift(1, freq="D") + 50, wide])},
        "series": {"wind": wide.iloc[0]},
        "dict": {"wind": wide.iloc[0].to_dict()},
        "stacked": {"wind": long.set_index(["site", "time"])["wind"]},
        "array": {"wind": array.T},
        "dataset": array.to_dataset(name="wind"),
        "long": long,
        "other case": long.assign(site=long["site"].str.upper()),
        "positions": positions,
    }


@pytest.mark.parametrize("form", labelled_winds())
def test_future_covariates_are_matched_by_label(windy, form):
    expected = windy.forecast(1, covariates={"wind": np.array([WINDS])}, **FEW)
    np.testing.assert_allclose(medians(expected), 20 + 2 * np.array(WINDS), atol=2.5)
    xr.testing.assert_identical(windy.forecast(1, covariates=labelled_winds()[form], **FEW), expected)


def test_labels_that_match_nothing_and_codes_are_refused(windy):
    wide = labelled_winds()["wide"]["wind"]
    for wrong in (wide.shift(3, freq="D"), wide.set_axis(list("abcde"), axis=1), wide.iloc[:, :2]):
        with pytest.raises(ValueError, match="'wind'"):
            windy.forecast(1, covariates={"wind": wrong}, **FEW)
    coded = pd.DataFrame({"site": NAMES, "time": "2021-02-10", "wind": [-999, 5, 5, 5, 5]})
    places = coded.assign(site=list("abcde"), lon=11 + np.arange(5) / 9, lat=51)
    for call in (
        lambda: windy.forecast(1, covariates=coded),
        lambda: windy.forecast(1, covariates={"wind": coded[["wind"]].to_numpy().T}),
        lambda: windy.predict(places),
    ):
        with pytest.raises(ValueError, match=r"-999.*keep_values=\[-999\]"):
            call()


@pytest.mark.slow
def test_the_zone_is_kept_through_saving(tmp_path):
    table = station_rows(pd.date_range("2022-06-01", periods=97, freq="h"), 4, sd=0.3)
    table["value"] += 10 * np.cos(2 * np.pi * (table["time"].dt.hour - 14) / 24)
    fit_of(hamst.read_panel(table[:-4], timezone="Europe/Berlin"), season="day").save(tmp_path / "fit.nc")
    later = hamst.load(tmp_path / "fit.nc").update(table[-4:], **FEW).panel
    assert later.times[-1] == pd.Timestamp("2022-06-04 22:00") and np.isfinite(later.values).all()
    denver = fit_of(hamst.read_panel(table[:-4], timezone="America/Denver"), season="day")
    for time in ("2022-06-02 14:00", "2022-06-02T20:00Z", pd.Timestamp("2022-06-02 22:00", tz="Europe/Berlin")):
        drawn = denver.predict(pd.DataFrame({"lon": [11.0], "lat": [51.0]}), times=[time], **FEW)
        assert abs(medians(drawn)[0] - 30) < 1


def test_one_zoned_hour_follows_on():
    table = station_rows(pd.date_range("2021-03-01 21:00", periods=31, freq="h").strftime("%Y-%m-%dT%H:%M:%S+09:00"))
    assert extended(hamst.read_panel(table[:-5]), table[-5:]).times.equals(hamst.read_panel(table).times)


def test_rows_of_another_quantity_are_refused():
    table = station_rows(days(41))
    old, new = table[:-5], table[-5:]
    ozone = hamst.read_panel(
        pd.concat([old.assign(parameter="o3"), old.assign(parameter="no2", value=1.0)]), where={"parameter": "o3"}
    )
    both = pd.concat([new.assign(parameter="no2", value=1.0), new.assign(parameter="o3")])
    np.testing.assert_array_equal(extended(ozone, both).values[-1], new["value"])
    highs = hamst.read_panel(old.rename(columns={"value": "tmax"}).assign(tmin=0.0), value="tmax")
    lows = new.rename(columns={"value": "tmin"})
    np.testing.assert_array_equal(extended(highs, lows.assign(tmax=21.0)).values[-1], 21.0)
    for panel, rows, message in (
        (ozone, both[:5], "No row has 'o3'"),
        (highs, lows, "hold 'tmin', and the fit 'tmax'"),
        (hamst.read_panel(old.assign(parameter="o3")), both[:5], "'no2', and the fitted rows had 'o3'"),
        (hamst.read_panel(old.assign(unit="ppm")), new.assign(unit="ppb"), "'ppb', and the fitted rows had 'ppm'"),
        (hamst.read_panel(old, units="K"), new.rename(columns={"value": "value (°C)"}), "in °C, and the fit in K"),
        (hamst.read_panel(old), new.assign(value=-999.0), "like a code for missing"),
    ):
        with pytest.raises(ValueError, match=message):
            extended(panel, rows)


def test_places_in_another_coordinate_system_are_converted():
    geopandas = pytest.importorskip("geopandas")

    def points(table):
        geometry = geopandas.points_from_xy(table["lon"], table["lat"])
        return geopandas.GeoDataFrame(table.drop(columns=["lon", "lat"]), geometry=geometry, crs=4326)

    table = station_rows(days(41))
    fit = fit_of(hamst.read_panel(points(table[:-5]).to_crs(32632)))
    places = pd.DataFrame({"site": ["a", "b"], "lon": [10.5, 11], "lat": [51.3, 51.8]})
    expected = fit.predict(points(places).to_crs(32632), times=["2021-02-01"], **FEW)
    for other in (points(places).to_crs(32633), points(places), places):
        xr.testing.assert_allclose(fit.predict(other, times=["2021-02-01"], **FEW), expected, atol=1e-5)
    np.testing.assert_array_equal(extended(fit.panel, points(table[-5:]).to_crs(32633)).values[-1], table["value"][-5:])


def test_integer_codes_stay_levels_and_one_level_is_enough():
    table = station_rows(days(41), 6)
    codes = table["site"].str[1].astype(int) % 3 + 1
    table["value"] += codes.map({1: 0, 2: 10, 3: -10})
    table["sky"] = np.where(table["time"].dt.day % 3, "dry", "rain")
    fit = fit_of(hamst.read_panel(table.assign(soil=pd.Categorical(codes))[:-6]), covariates=["soil", "sky"])
    effects = fit.effects()
    np.testing.assert_allclose(effects.loc[effects.index.str.startswith("soil"), "mean"], [10, -10], atol=1.5)
    later = fit.update(table.assign(soil=codes)[-6:], **FEW)
    assert later.panel.values.shape == (41, 6) and later.panel.categories["soil"].levels == ("1", "2", "3")
    place = pd.DataFrame({"lon": [11.0], "lat": [51.0], "time": "2021-02-01", "soil": 2.0, "sky": "dry"})
    assert abs(medians(later.predict(place, **FEW))[0] - 30) < 3


def test_a_grid_file_says_when_to_predict(tmp_path):
    fit = fit_of(hamst.read_panel(station_rows(days(30))))
    hamst.make_grid(fit.panel, 3).assign_coords(time=days(2)).to_netcdf(tmp_path / "grid.nc")
    assert list(fit.predict(tmp_path / "grid.nc", **FEW)["time"]) == list(days(2))


@pytest.mark.slow
def test_rows_that_come_late_fill_their_gaps(tmp_path):
    table = station_rows(days(41))
    fit = fit_of(hamst.read_panel(table[:-7].drop([100, 101])))
    fit.update(table.loc[[100, *table.index[-7:]]], **FEW).save(tmp_path / "fit.nc")
    later = hamst.load(tmp_path / "fit.nc")
    filled = later.impute(**FEW)["y"].to_numpy().reshape(40, -1)
    np.testing.assert_allclose(np.delete(filled, 101, axis=1) / table["value"].drop(101).to_numpy(), 1)
    assert filled[:, 101].std() > 0.1
    later.compute_log_likelihood()
    assert later.idata["log_likelihood"]["y"].shape[-1] == 40


def test_a_panel_without_a_record_is_extended_as_ever():
    table = station_rows(days(12))
    panel = replace(hamst.read_panel(table[:-5]), reading=None)
    later = extended(panel, table[-5:].drop(columns=["lon", "lat"]).rename(columns={"value": "other"}))
    np.testing.assert_array_equal(later.values.ravel(), table["value"])


STAMPS = {
    "days": (days(40).strftime("%Y-%m-%d"), {}),
    "day first": (days(40).strftime("%d/%m/%Y"), {}),
    "month first": (days(40).strftime("%m/%d/%y"), {"dayfirst": False}),
    "own format": (days(40).strftime("%y%m%d"), {"date_format": "%y%m%d"}),
    "months": (pd.date_range("2001-01-01", periods=40, freq="ME").strftime("%Y-%m-%d"), {}),
    "years": (pd.Index(range(1960, 2000)), {}),
    "weeks": (pd.date_range("2020-06-01", periods=40, freq="7D").strftime("%G-W%V"), {}),
    "offsets": (pd.date_range("2021-03-27", periods=40, freq="h", tz="Europe/Oslo").strftime("%FT%R%z"), {}),
    "local midnights": (pd.date_range("2021-03-01", periods=40, tz="Europe/Oslo").strftime("%FT%R%z"), {}),
    "bare in a zone": (pd.date_range("2021-06-01", periods=40, freq="h").strftime("%F %R"), {"timezone": "Asia/Tokyo"}),
    "half days": (
        pd.date_range("2021-06-01", periods=40, freq="6h").strftime("%F %R"),
        {"freq": "12h", "aggregate": "max"},
    ),
}


@pytest.mark.slow
@settings(max_examples=50)
@given(
    stamps=st.sampled_from(list(STAMPS)),
    n_later=st.one_of(st.integers(1, 4), st.integers(1, 60)),
    seed=st.integers(0, 99),
    flags=st.sets(st.sampled_from(["comma", "codes", "limits", "where", "named", "sites", "file", "factor"])),
)
def test_a_table_in_two_parts_is_the_table(tmp_path_factory, stamps, n_later, seed, flags):
    (times, options), rng = STAMPS[stamps], np.random.default_rng(seed)
    table, options = station_rows(times, 3), dict(options)
    table = table.assign(value=table["value"].round(3), wind=rng.uniform(0, 9, len(table)).round(1))
    n_later = 6 * -(-n_later // 6) if "freq" in options else n_later  # a step's rows must come together
    cells, odd = table["value"].astype(str), np.arange(len(table)) % 7
    cells = cells.str.replace(".", ",") if "comma" in flags else cells
    cells = cells.where(odd != 3, "-999") if "codes" in flags else cells
    table["value"] = cells.where(odd != 0, "<17") if "limits" in flags else cells
    options |= {"na_values": [-999]} if "codes" in flags else {}
    table = table.assign(sky=rng.choice(["dry", "fog", "rain"], len(table))) if "factor" in flags else table
    if "named" in flags:
        table = table.rename(columns={"value": "zinc", "site": "where", "time": "when"})
        options |= {"value": "zinc", "site": "where", "time": "when"}
    if "sites" in flags:
        options["sites"] = table.iloc[:3, 1:4].set_axis(["site", "lon", "lat"], axis=1)
        table = table.drop(columns=["lon", "lat"])
    parts = [table, table[:-n_later], table[-n_later:]]
    if "where" in flags:
        parts = [pd.concat([part.assign(parameter=name) for name in ("o3", "no2")]) for part in parts]
        options["where"] = {"parameter": "o3"}
    parts = [part.sample(frac=1, random_state=rng).reset_index(drop=True) for part in parts]
    for k, part in enumerate(parts * ("file" in flags)):
        parts[k] = tmp_path_factory.mktemp("parts") / "rows.csv"
        part.to_csv(parts[k], sep=";", index=False)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        whole, first = (hamst.read_panel(part, **options) for part in parts[:2])
        joined = extended(replace(first, reading=Reading.from_json(first.reading.to_json())), parts[2])
    xr.testing.assert_identical(joined.to_xarray(), whole.to_xarray())

"""Predictions on grids, and validation over space."""

from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support import PLAIN, quick_fit, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.cli import main
from hamst_pymc.cli.parser import build_parser


@pytest.fixture(scope="module")
def fit():
    panel = simulated_panel(8, 12)
    values = panel.values + 5 * panel.covariates["elev"] + 3 * panel.covariates["wind"]
    panel = replace(panel, values=values, coords=panel.coords * [8, 4] + [176, -20], geographic=True, units="ppb")
    return quick_fit(panel, covariates=["elev", "wind"], method="laplace", draws=60, **PLAIN)


@pytest.fixture
def grid(fit):
    grid = hamst.make_grid(fit.panel, 6, within=150).rename(lon="longitude")
    elev = (grid["longitude"] - 180) * grid["lat"] / 100  # its dimensions are in another order than the mask's
    return grid.assign(elev=elev, wind=xr.DataArray([0.0, 2.0], {"time": [3, 12]}))


def test_a_grid_gives_the_draws_of_its_table_on_its_own_axes(fit, grid, tmp_path):
    draws = fit.predict(grid, random_seed=1)
    assert draws["y"].dims == ("chain", "draw", "time", "lat", "longitude") and list(draws["time"]) == [3, 12]
    assert (draws["y"].notnull() == grid["mask"]).all() and 0 < grid["mask"].mean() < 1
    table = grid.to_dataframe(["time", "lat", "longitude"]).reset_index().query("mask").drop(columns="mask")
    flat = fit.predict(table, random_seed=1)["y"]
    np.testing.assert_allclose(draws["y"].sel(lat=flat["lat"], longitude=flat["lon"]), flat)
    draws.to_netcdf(tmp_path / "map.nc")
    with xr.open_dataset(tmp_path / "map.nc") as saved:
        assert saved["lat"].attrs["units"] == "degrees_north" and saved["y"].attrs["units"] == "ppb"
        assert "degrees_east" in saved["y"][0, 0, 0].plot().axes.get_xlabel()
    plt.close("all")


def test_planar_and_curved_grids_and_lone_arrays(fitted):
    land = xr.DataArray([[1.0, np.nan], [2.0, 3.0]], {"y": [0.2, 0.4], "x": [0.1, 0.9]}, ["y", "x"])
    drawn = fitted.predict(land, times=[5], draws=4)["y"]
    assert drawn.dims[-2:] == ("northing", "easting") and drawn.isnull().sum() == 4
    curved = xr.Dataset(coords={name: (("j", "i"), np.random.default_rng(0).random((2, 3))) for name in "xy"})
    assert fitted.predict(curved, times=[5], draws=4)["x"].shape[-2:] == (2, 3)
    for message, bad in {"no positions": xr.Dataset(), "Every cell": land > 9}.items():
        with pytest.raises(ValueError, match=message):
            fitted.predict(bad)


def test_a_map_draws_any_statistic_to_scale_with_coasts_and_stations(fit, grid):
    draws = fit.predict(grid, random_seed=1)
    y, sample = draws["y"].sel(time=3), ["chain", "draw"]
    for keywords, expected in (
        ({"above": 10}, (y > 10).mean(sample).where(grid["mask"])),
        ({"statistic": 0.9}, y.quantile(0.9, sample, skipna=False)),
        ({"statistic": lambda values: values.max(axis=0)}, y.max(sample, skipna=False)),
        ({"panel": fit.panel}, y.mean(sample)),
    ):
        ax = hamst.plots.prediction_map(draws, 3, **keywords)
        np.testing.assert_allclose(ax.collections[0].get_array().filled(np.nan), expected)
    image, stations, *lines = ax.collections
    np.testing.assert_allclose(stations.get_facecolors(), image.to_rgba(fit.panel.values[3]))
    assert ax.get_aspect() == pytest.approx(1 / np.cos(np.radians(18)), abs=0.01)
    fiji = np.vstack(lines[-1].get_segments())
    assert fiji[:, 0].min() < 179 < 181 < fiji[:, 0].max()
    assert hamst.plots.prediction_map(y.std(sample)).has_data()
    assert hamst.plots.fan(draws["y"].mean(["lat", "longitude"])).has_data()
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("default::hamst_pymc.ConvergenceWarning")
def test_the_command_line_writes_a_map_and_updates_a_fit(fit, grid, tmp_path):
    fit.save(saved := tmp_path / "fit.nc")
    grid.to_netcdf(tmp_path / "grid.nc")
    assert (
        main(
            [
                "predict",
                str(saved),
                str(tmp_path / "grid.nc"),
                "--above",
                "10",
                "--seed",
                "1",
                "-o",
                str(tmp_path / "m.nc"),
            ]
        )
        == 0
    )
    with xr.open_dataset(tmp_path / "m.nc") as written:
        expected = (fit.predict(grid, random_seed=1)["y"] > 10).mean(["chain", "draw"]).where(grid["mask"])
        np.testing.assert_allclose(written["chance_above"], expected)
    rows = pd.DataFrame({"site": fit.panel.sites, "time": 12, "value": fit.panel.values[-1], "wind": 0.5})
    rows.to_csv(tmp_path / "new.csv", index=False)
    assert main(["update", str(saved), str(tmp_path / "new.csv"), "-o", str(saved)]) == 0
    assert len(hamst.fitting.results.storage.read(saved)[0].panel.times) == 13


def test_every_flag_has_help():
    commands = build_parser()._subparsers._group_actions[0].choices
    assert [(name, flag.dest) for name, command in commands.items() for flag in command._actions if not flag.help] == []


@pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
def test_site_folds_hold_every_site_out_once_with_errors_over_sites():
    panel, models = simulated_panel(6, 15), {"gp": {"variant": "gp"}}
    options = {"horizons": (), "method": "laplace", "draws": 40, "random_seed": 1, "baseline": "climatology"}
    dealt = hamst.backtest(panel, models, site_folds=2, **options)
    assert (dealt["n"] == panel.values.size).all()
    folds = [list(panel.sites[:3]), list(panel.sites[3:])]
    row = hamst.backtest(panel, models, site_folds=folds, **options).set_index("model").loc["mean of other sites"]
    rest = np.repeat([panel.values[:, 3:], panel.values[:, :3]], 3, axis=0)
    ours = ((panel.values.T - rest.mean(axis=2)) ** 2).mean(axis=1)
    theirs = ((panel.values.T - rest.mean(axis=(1, 2))[:, None]) ** 2).mean(axis=1)
    by_site = ours / (2 * np.sqrt(ours.mean())) - theirs / (2 * np.sqrt(theirs.mean()))
    assert row["rmse"] == pytest.approx(np.sqrt(ours.mean()), rel=1e-3)
    assert row["rmse_diff_se"] == pytest.approx(by_site.std(ddof=1) / np.sqrt(6), rel=1e-2)
    for message, bad in {"between 2 and": 7, "each in one fold": [["s00"], ["s00"]], "no site": ["s00", "z"]}.items():
        with pytest.raises(ValueError, match=message):
            hamst.backtest(panel, models, site_folds=bad, **options)

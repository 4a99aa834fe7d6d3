import pickle
import subprocess
import sys
from pathlib import Path

import arviz as az
import h5netcdf
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import scipy.linalg
import xarray as xr
from support import SPATIAL, TESTS, interpreted, long_table, quick_fit, small_panel

import hamst_pymc as hamst
from hamst_pymc.model.space.site_space import unique_modes
from hamst_pymc.numerics.geometry import distances

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
PLACE = pd.DataFrame({"x": [0.5], "y": [0.5], "mass": 1.0, "elev": 3.0})
RELEASED = TESTS / "saved"


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"potential": "persistent", "season": "year", "transform": "log", "store_momentum": 4},
        {
            "variant": "paper",
            "mass": np.linspace(1, 2, 6),
            "priors": {"eta": 2, "beta": pm.Beta.dist(2, 3), "ridge": pm.Gamma.dist(2, 5)},
        },
        {"variant": "gp", "stationary": False, "method": "laplace", "block_size": 2},
    ],
    ids=["persistent", "paper", "gp"],
)
def test_a_saved_fit_opens_whole(options, tmp_path):
    months = pd.date_range("2000-01-31", periods=30, freq="ME")
    table = long_table(small_panel().values, small_panel().coords, months).assign(**{"a/b": 1.0})
    fit = quick_fit(
        hamst.read_panel(table.replace({"s00": "007", "s01": "=1+1", "s02": "Köln"}), units="°C"), **options
    )
    fit.save(tmp_path / "fit.nc")
    loaded = hamst.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(loaded.idata, fit.idata)
    assert (repr(loaded), repr(loaded.panel)) == (repr(fit), repr(fit.panel))
    for call in (lambda f: f.forecast(2, random_seed=1), lambda f: f.predict(PLACE, random_seed=1, draws=10)):
        xr.testing.assert_identical(call(loaded), call(fit))
    with interpreted():
        assert loaded.model.point_logps() == fit.model.point_logps()
    xr.testing.assert_equal(
        az.from_netcdf(tmp_path / "fit.nc")["posterior"].to_dataset(), fit.idata["posterior"].to_dataset()
    )


@pytest.mark.slow
def test_a_new_process_predicts_identically(fitted, tmp_path):
    fitted.save(tmp_path / "fit.nc")
    code = "import hamst_pymc as h, numpy as np; np.save('y', h.load('fit.nc').forecast(2, random_seed=1)['y'])"
    subprocess.run([sys.executable, "-W", "ignore", "-c", code], cwd=tmp_path, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "y.npy"), fitted.forecast(2, random_seed=1)["y"])


@pytest.mark.slow
def test_a_fit_pickles_after_its_model_was_read(panel):
    fit = quick_fit(panel, priors={"beta": pm.Beta.dist(2, 2)})
    assert "beta" in fit.model.named_vars
    again = pickle.loads(pickle.dumps(fit))
    xr.testing.assert_identical(again.forecast(random_seed=1), fit.forecast(random_seed=1))
    assert again.model.named_vars.keys() == fit.model.named_vars.keys()


def grid_fit():
    coords = np.argwhere(np.ones((3, 3))).astype(float)
    values = hamst.simulate(coords, 20, SPATIAL, 1)["y"].to_numpy() + np.random.default_rng(0).normal(0, 3, 9)
    return quick_fit(hamst.read_panel(long_table(values, coords)), method="laplace")


def test_a_grids_basis_does_not_depend_on_how_lapack_rotates_it(monkeypatch):
    correlation, eigh = np.exp(-distances(np.argwhere(np.ones((4, 4))))), scipy.linalg.eigh
    expected = unique_modes(correlation)[1]

    def another_processors(matrix):
        turn = np.linalg.qr(np.random.default_rng(0).normal(size=matrix.shape))[0]
        values, vectors = eigh(turn.T @ matrix @ turn)
        return values, turn @ vectors

    monkeypatch.setattr(scipy.linalg, "eigh", another_processors)
    np.testing.assert_allclose(unique_modes(correlation)[1], expected, atol=1e-9)


@pytest.mark.slow
def test_a_file_whose_modes_are_in_another_basis_predicts_rightly(tmp_path):
    fit = grid_fit()
    expected = fit.forecast(1, random_seed=1)
    fit.idata["posterior"]["site_effect_modes"][..., :2] = fit.idata["posterior"]["site_effect_modes"].values[
        ..., 1::-1
    ]
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_allclose(hamst.load(tmp_path / "fit.nc").forecast(1, random_seed=1), expected)


@pytest.mark.slow
def test_a_prior_that_is_code_does_not_stop_predictions(panel, tmp_path):
    fit = quick_fit(panel, method="laplace", priors={"beta": pm.Truncated.dist(pm.Laplace.dist(0, 1), -1, 1)})
    fit.save(tmp_path / "fit.nc")
    loaded = hamst.load(tmp_path / "fit.nc")
    xr.testing.assert_equal(loaded.forecast(random_seed=1), fit.forecast(random_seed=1))
    with pytest.raises(ValueError, match="Pass it again"):
        _ = loaded.model


def test_a_failed_save_keeps_the_old_file(fitted, tmp_path, monkeypatch):
    def fail(tree, path, **_):
        Path(path).write_text("half")
        raise OSError("disk full")

    (tmp_path / "fit.nc").write_text("old")
    monkeypatch.setattr(xr.DataTree, "to_netcdf", fail)
    with pytest.raises(OSError, match="disk full"):
        fitted.save(tmp_path / "fit.nc")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_truncated_newer_and_foreign_files_are_named(fitted, tmp_path):
    fitted.save(tmp_path / "newer.nc")
    (tmp_path / "truncated.nc").write_bytes((tmp_path / "newer.nc").read_bytes()[:20_000])
    with h5netcdf.File(tmp_path / "newer.nc", "a") as file:
        file.attrs["hamst_format_version"] = 99
    fitted.panel.to_xarray().to_netcdf(tmp_path / "not a saved fit.nc", engine="h5netcdf")
    for message in ("newer", "truncated", "not a saved fit"):
        with pytest.raises(ValueError, match=rf"\.nc .*{message}"):
            hamst.load(tmp_path / f"{message}.nc")


@pytest.mark.parametrize(
    "name", ["1_spatial", "1_paper", "1_gp", "2_spatial", "2_gp", "3_spatial", "3_gp", "4_spatial", "4_gp"]
)
def test_released_files_still_mean_the_same(name, tmp_path):
    hamst.load(RELEASED / f"format{name}.nc").save(tmp_path / "again.nc")
    fit = hamst.load(tmp_path / "again.nc")
    assert ("transport" in fit.model.named_vars) != name.startswith("1")
    assert ("drift_sd" in fit.model.named_vars) == (name[0] >= "3")
    recomputed = hamst.fitting.results.groups.log_likelihood(
        hamst.fitting.results.fit.design_of_fit(fit), fit.idata["posterior"].to_dataset()
    )
    np.testing.assert_allclose(recomputed["y"], fit.idata["log_likelihood"]["y"], rtol=1e-7)
    assert np.isfinite(fit.forecast(2)["y"]).all() and np.isfinite(fit.predict(PLACE)["y"]).all()


def test_a_released_file_keeps_its_steps_its_formula_its_filled_covariate_and_its_censored_scale(tmp_path):
    hamst.load(RELEASED / "format3_uneven.nc").save(tmp_path / "again.nc")
    fit = hamst.load(tmp_path / "again.nc")
    stored, design = fit.idata["log_likelihood"]["y"], hamst.fitting.results.fit.design_of_fit(fit)
    fit.compute_log_likelihood()
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"], stored, rtol=1e-7)
    assert design.options.formula == "I(2 ** a ** 2), b" and design.scale == pytest.approx(fit.idata.attrs["scale"])
    assert not design.mean.covariates.n_holes


def test_a_released_file_of_counts_keeps_its_scale_and_its_probabilities():
    fit = hamst.load(RELEASED / "format3_counts.nc")
    stored = fit.idata["log_likelihood"]["y"]
    fit.compute_log_likelihood()
    np.testing.assert_allclose(fit.idata["log_likelihood"]["y"], stored, rtol=1e-7)


@pytest.mark.parametrize("version", [2, 3])
def test_a_released_file_of_an_updated_fit_goes_on_from_its_last_time(version):
    fit = hamst.load(RELEASED / f"format{version}_updated.nc")
    design, stored = hamst.fitting.results.fit.design_of_fit(fit), fit.idata["log_likelihood"]["y"]
    recomputed = hamst.fitting.results.groups.log_likelihood(design, fit.idata["posterior"].to_dataset())["y"]
    np.testing.assert_allclose(recomputed[..., :-4], stored, rtol=1e-7)
    np.testing.assert_allclose(recomputed[..., -4:], fit.idata["new_log_likelihood"]["y"], rtol=1e-7)
    assert fit.forecast(1)["time"][0] == fit.panel.times[-1] + pd.DateOffset(months=1)

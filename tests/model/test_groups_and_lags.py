"""Random effects of groups, lagged covariates and offsets."""

import pickle

import numpy as np
import pandas as pd
import pytest
from support import PLAIN, field_table, laplace_fit, pooled, quick_fit

import hamst_pymc as hamst
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.mean.formula import parsed
from hamst_pymc.model.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
CREWS = dict(zip("ABCDEF", [-2.0, -1.0, 0.0, 0.5, 1.0, 1.5], strict=True))


@pytest.fixture(scope="module")
def table():
    """The value gains its crew's effect, 3 times the last row's a, and b."""
    table = field_table(range(44))
    table["crew"] = np.random.default_rng(1).choice(list(CREWS), len(table))
    table["value"] += table["crew"].map(CREWS) + 3 * table.groupby("site")["a"].shift().fillna(1.5) + table["b"]
    return table


@pytest.fixture(scope="module")
def fit(table):
    return laplace_fit(table[table["time"] < 40], formula="lag(a) + (1 | crew) + offset(b)", draws=400, **PLAIN)


def mean_of(drawn):
    return pooled(drawn["y"]).mean(axis=0)


def test_the_effects_are_found(fit):
    effects = fit.effects()
    assert abs(effects.loc["lag(a)", "mean"] - 3) < 3.5 * effects.loc["lag(a)", "sd"] < 0.6
    found = effects.loc[[f"crew: {name}" for name in CREWS], "mean"].to_numpy()
    np.testing.assert_allclose(found - found.mean(), list(CREWS.values()), atol=0.2)
    assert effects.loc["crew sd", "lower"] < 1.3 < effects.loc["crew sd", "upper"] and "b" not in effects.index
    parts = fit.components(draws=5)
    np.testing.assert_allclose(sum(parts.values())[0, 0, 1:], fit.panel.values[1:])


@pytest.mark.slow
def test_a_forecast_takes_a_lag_from_the_fitted_rows_and_then_from_what_is_given(fit):
    def forecast(steps, **given):
        return mean_of(fit.forecast(steps, covariates={"crew": "C", "b": 1.0} | given, random_seed=1))

    slope, last = fit.effects().loc["lag(a)", "mean"], fit.panel.covariates["a"][-1]
    low, high = forecast(2, a=1.1), forecast(2, a=np.array([1.9, np.nan]))
    np.testing.assert_allclose(high - low, [[0.0] * 8, [0.8 * slope] * 8], atol=1e-9)
    assert np.corrcoef(forecast(1)[0], last)[0, 1] > 0.7
    np.testing.assert_allclose(forecast(1, b=3.0) - forecast(1), 2.0)
    labelled = pd.DataFrame({"time": [40], "a": [1.9]}).set_index("time")["a"]
    np.testing.assert_allclose(forecast([41], a=labelled) - forecast([41], a=1.1), 0.8 * slope)
    with pytest.raises(ValueError, match="'a' changes over time and has no future values"):
        forecast(2)


def test_a_new_level_is_drawn_from_its_prior_once_for_all_its_cells(fit):
    crews = np.array([["C", "C", "new", "new", "other", "other", "C", "C"]])
    known, mixed = (
        pooled(fit.forecast(1, covariates={"crew": own, "b": 1.0}, random_seed=1)["y"])[:, 0] for own in ("C", crews)
    )
    expected = np.mean((fit.idata["posterior"]["group1_sd"] * fit.idata.attrs["scale"]) ** 2).item()
    assert np.var(mixed[:, 2] - mixed[:, 3]) == pytest.approx(np.var(known[:, 2] - known[:, 3]), rel=0.3)
    assert np.var(mixed[:, 2] - mixed[:, 4]) - np.var(known[:, 2] - known[:, 4]) == pytest.approx(
        2 * expected, rel=0.35
    )


@pytest.mark.slow
def test_new_places_updates_and_files_have_them_all(fit, table, tmp_path):
    place = pd.DataFrame({"x": 50.0, "y": 50.0, "time": [38, 39], "b": 1.0, "crew": "new"})
    low, high = (mean_of(fit.predict(place.assign(a=[a, 1.5]), times=[39], random_seed=1)) for a in (1.1, 1.9))
    assert high - low == pytest.approx(0.8 * fit.effects().loc["lag(a)", "mean"])
    later = fit.update(table[table["time"] >= 40].assign(crew="G"), draws=30, random_seed=1)
    assert "crew has a new level" in " ".join(later.problems)
    later.save(tmp_path / "fit.nc")
    given = {"covariates": {"crew": "A", "b": 1.0}, "random_seed": 1}
    assert hamst.load(tmp_path / "fit.nc").forecast(**given).equals(later.forecast(**given))


@pytest.mark.slow
def test_sampling_and_a_backtest_take_them_too(table, fit):
    sampled = quick_fit(fit.panel, formula="lag(a) + (1 | crew) + offset(b)", draws=200, tune=100, **PLAIN).effects()
    for name in ("lag(a)", "crew: A", "level"):
        assert sampled.loc[name, "sd"] == pytest.approx(fit.effects().loc[name, "sd"], rel=0.3)
    options = {"formula": "lag(a) + (1 | crew) + offset(b)", "method": "laplace", "draws": 50, "random_seed": 1}
    scores = hamst.backtest(hamst.read_panel(table, value="value"), {"ours": PLAIN}, held_out_sites=["s01"], **options)
    assert scores.loc[scores["model"] == "ours", "rmse"].max() < 1.3  # without the terms it is about 1.8


def test_a_lag_is_the_column_shifted_and_an_offset_is_an_exposure(table):
    panel = hamst.read_panel(table.assign(value=np.round(table["value"])), value="value")
    given = Frame(panel, Options(formula="lag(log(a), k=2) + lag(lag(b), 6)")).mean.covariates.given
    np.testing.assert_array_equal(given["lag(a, 2)"][2:], panel.covariates["a"][:-2])
    np.testing.assert_array_equal(given["lag(b, 7)"][7:], panel.covariates["b"][:-7])
    assert pickle.loads(pickle.dumps(parsed("lag(a, 2)", ()))).names[0].steps == 2
    exposed, offset = (
        laplace_fit(panel, family="poisson", variant="gp", **own).effects().loc["level"]
        for own in ({"exposure": "b"}, {"formula": "offset(log(b))"})
    )
    assert offset["mean"] == pytest.approx(exposed["mean"], abs=exposed["sd"])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("lag(a, 0)", "whole number of steps"),
        ("lag(a, 1.5)", "whole number of steps"),
        ("lag(a, -1)", "whole number of steps"),
        ("lag(a, steps=2)", "whole number of steps"),
        ("lag(a, 30)", "is missing in"),
        ("lag(crew)", "lags a category"),
        ("lag(value)", "which the panel lacks"),
        ("offset(crew)", "is a category"),
        ("offset(log(a - 1.5))", "has no value at a = "),
        ("a * offset(b)", "offset in an interaction"),
        ("(a | crew)", "is not allowed"),
        ("(1 | a)", "needs from 2 to 300 levels"),
        ("crew + (1 | crew)", "Keep one of them"),
    ],
)
def test_a_term_that_cannot_be_is_named(table, formula, message):
    with pytest.raises(ValueError, match=message):
        hamst.fit(hamst.read_panel(table, value="value"), formula=formula)

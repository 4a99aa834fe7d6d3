"""Each part of the model by itself: its gradient, its graph and its extension, and what it is for."""

import warnings
from dataclasses import replace

import dense_reference
import numpy as np
import pandas as pd
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from scipy.special import gammaln, logsumexp
from support import TESTS, interpreted, long_table, pooled, quick_fit, random_position, simulated_panel, small_panel

import hamst_pymc as hamst
from hamst_pymc.model import choices
from hamst_pymc.model.design import Design
from hamst_pymc.model.graph.variables import symbolic_inputs
from hamst_pymc.model.options import SWITCHES, Options, every_part
from hamst_pymc.model.parts import PARTS, transport
from hamst_pymc.model.parts.base import Places
from hamst_pymc.model.space.positions import Space
from hamst_pymc.model.space.stretch import Stretch
from hamst_pymc.model.values.outliers import find_outliers
from hamst_pymc.numerics.autodiff.program import Program
from hamst_pymc.numerics.correlation import Shape, distances_between
from hamst_pymc.numerics.intervals import composed_steps
from hamst_pymc.numerics.kernels.student_scales import integrate_scale

NONE = every_part(False)
ALONE = {name: {name: True} for name in SWITCHES if name != "screen"} | {
    "smoothness": {"smoothness": "learned"},
    "axes": {"axes": ["elev"]},
    "local range": {"stationary": False, "smoothness": "learned", "anisotropy": True},
    "drift and mean": {"drift": True, "volatility": True, "season": 7, "trend": True, "covariates": ["wind", "elev"]},
    "spline": {"formula": "s(wind)"},
    "groups and errors": {"formula": "(1 | elev) + lag(wind) + offset(wind)", "error": 0.3, "drift": True},
    "regional noise": {"regional_noise": True, "tails": True, "volatility": True},
    "regional drift": {"drift": True, "site_effects": False},
    "persistent scales": {"tails": True, "volatility": True, "season": 7, "trend": True},
}


def at_random(panel, **options):
    design = Design(panel, Options(**NONE | options))
    target, position = random_position(design)
    return design, *target.unpack(position)


@pytest.mark.slow
def test_every_listed_part_is_tested_here():
    used = {type(part) for options in ALONE.values() for part in Design(small_panel(), Options(**NONE | options)).parts}
    assert used == set(PARTS)


def test_a_misspelt_parameter_a_branch_on_one_and_an_unknown_latent_are_errors(monkeypatch):
    target, position = random_position(Design(small_panel(), Options()))
    monkeypatch.setattr(transport.Transport, "inputs", lambda self, p, *_: {"log_heat": p["transprot"]})
    with pytest.raises(KeyError, match="transprot"):
        target(position)
    monkeypatch.setattr(transport.Transport, "inputs", lambda self, p, *_: {"log_heat": max(p["beta"], p["alpha"])})
    with pytest.raises(TypeError, match="do not branch"):
        target(position)
    monkeypatch.setattr(transport.Transport, "latents", lambda self, space: [object()])
    with pytest.raises(TypeError, match="must be fields"):
        Design(small_panel(), Options())


@pytest.mark.parametrize("variant", ["spatial", "gp"])
@pytest.mark.parametrize("name", ALONE)
def test_a_parts_gradient_graph_and_extension(name, variant):
    if (name, variant) == ("regional noise", "gp"):
        pytest.skip("the Gaussian process has none")
    panel = small_panel()
    panel = replace(panel, coords=panel.coords * [60, 40] + [150, 10], geographic=True)
    design = Design(panel, Options(variant=variant, **NONE | ALONE[name]))
    target, position = random_position(design)
    for move in 1e-6 * np.random.default_rng(0).normal(size=(4, target.size)):
        change = (target(position + move)[0] - target(position - move)[0]) / 2
        assert target(position)[1] @ move == pytest.approx(change, rel=1e-5)

    (p, anomalies), process = target.unpack(position), design.process
    q = symbolic_inputs(
        process, {key: pt.as_tensor(v) for key, v in process.select(p).items()}, pt.as_tensor(anomalies)
    )
    with interpreted():
        graph = [pt.as_tensor(entry).eval() for entry in design.equations.system(q, process.layout, pt)]
    for symbolic, fast in zip(graph, design.system(p, anomalies), strict=True):
        np.testing.assert_allclose(symbolic, fast, rtol=1e-9, atol=1e-12)

    same_places, inputs = Places(design.data.coords, np.zeros((5, 0)), design.series), process.inputs(p)
    for part in design.parts:
        for key, value in part.at_places(same_places)(p).items():
            # The patterns' spline smooths a little.
            np.testing.assert_allclose(value, inputs[key], atol=2e-3 * (name == "patterns"))
        for key, value in part.later(p, 30, 33, np.random.default_rng(0)).items():
            assert value.shape == (33,) and np.array_equal(value[:30], p[key])


def test_transport_and_volatility_equal_a_dense_gaussian():
    times = np.cumsum(np.random.default_rng(0).uniform(0.4, 1.6, 7))
    options = {"transport": True, "volatility": True, "tails": True, "site_effects": False, "standardize": False}
    design, p, y = at_random(simulated_panel(4, 7, times=times, level=0.0), regional_noise=True, **options)
    gaps = np.diff(design.positions)
    features = next(part.features for part in design.parts if isinstance(part, transport.Transport))
    inflow = np.minimum(gaps, gaps * np.exp(1 - gaps))[:, None] * (
        y[:-1].clip(-design.reach, design.reach) @ np.tensordot(p["transport"], features, 1).T
    )
    level = np.tanh(design.values.mean(axis=1) - design.guess["intercept"])
    weights = np.tril(p["echo_gain"] * p["echo_memory"] ** np.subtract.outer(range(7), range(7)), -1) + np.eye(7)
    volatility = np.exp(p["volatility"] @ [level, level**2] + weights @ np.log(p["shock"]))
    params = hamst.Parameters(**{name: p[name] for name in hamst.Parameters.__dataclass_fields__ if name in p})
    steps = composed_steps(p["alpha"], p["beta"], gaps)
    common = p["regional_variance"] * steps.spread_y * np.exp(p["volatility"] @ [level, level**2])[:-1]
    given = {"inflow": inflow, "volatility": volatility, "steps": steps, "common": common}
    expected = dense_reference.log_marginal(y, design.points, params, **given)
    process = design.process
    ours = process.log_likelihood(process.inputs(p), y, design.last)
    assert ours == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("block_size", [None, 2])
@pytest.mark.parametrize("variant", ["spatial", "gp"])
def test_with_transport_the_laws_across_gaps_are_those_of_one_gaussian(variant, block_size):
    options = {"variant": variant, "transport": True, "block_size": block_size}
    design, p, y = at_random(
        simulated_panel(4, 7),
        **options | ({"potential": "none", "regional_noise": True} if variant == "spatial" else {}),
    )
    process, q = design.process, design.process.inputs(p) | {"inflow_limit": np.inf}
    program = Program(lambda values: (process.log_likelihood(q, values, design.last), {}), [(7, 4)])
    scores = [program.run([unit], np.float64)[1] for unit in np.eye(28)]
    covariance, y[3, 1], y[4], y[5, 2] = np.linalg.inv(-np.reshape(scores, (28, 28))), np.nan, np.nan, np.nan
    seen = np.isfinite(y).ravel()
    expected = stats.multivariate_normal.logpdf(y.ravel()[seen], cov=covariance[np.ix_(seen, seen)])
    # In blocks, the neighbours' own term leaves out the other sites' transport, which is then approximate.
    assert process.row_log_densities(q, y).sum() == pytest.approx(expected, abs=0.3 if block_size else 1e-8)
    past = seen & (np.arange(28) < 16)
    weights = np.linalg.solve(covariance[np.ix_(past, past)], covariance[past, 24:]).T
    if block_size is None:
        laws = process.one_step_laws(q, y, 4, 3)
        np.testing.assert_allclose(laws.mean[2, 2], weights @ y.ravel()[past])
        np.testing.assert_allclose(laws.variance[2, 2], np.diag(covariance[24:, 24:] - weights @ covariance[past, 24:]))


@given(st.floats(2.5, 200), st.integers(1, 3000), st.floats(0.2, 30))
def test_a_shock_that_scales_everything_gives_students_t(dof, count, spread):
    length, size = spread * count, dof - 2  # a t whose variance is one
    expected = gammaln((dof + count) / 2) - gammaln(dof / 2) - count / 2 * np.log(size / 2)
    expected -= (dof + count) / 2 * np.log1p(length / size)
    assert integrate_scale(dof, float(count), length, 1.0)[0] == pytest.approx(expected, abs=1e-3)


def test_the_pointwise_likelihood_integrates_the_shocks_out():
    design, p, y = at_random(simulated_panel(5, 5), tails=True, volatility=True, priors={"dof": 6.0})
    process, rng = design.process, np.random.default_rng(0)
    ours = process.row_log_densities(process.inputs(p), y)
    np.testing.assert_array_equal(ours, process.row_log_densities(process.inputs(p | {"shock": 3 * p["shock"]}), y))
    inputs = [process.inputs(p | {"shock": shock}) for shock in 6 / rng.chisquare(6, (3000, 5))]
    terms = [process.row_log_densities({k: v for k, v in q.items() if k != "scale_law"}, y) for q in inputs]
    by_simulation = np.diff(logsumexp(np.cumsum(terms, axis=1), axis=0) - np.log(3000), prepend=0.0)
    # The simulation's error is about 0.02; the rest is the approximation's.
    np.testing.assert_allclose(ours, by_simulation, atol=0.12)


@given(st.integers(0, 100), st.floats(0.1, 2.0))
def test_the_learned_correlation_is_valid_on_the_whole_sphere(seed, power):
    rng = np.random.default_rng(seed)
    coords = rng.uniform((-180, -90), (180, 90), (40, 2))
    points = Space(coords, True, False, np.zeros((40, 0))).located(coords, np.zeros((40, 0)))
    matrix = Stretch("", 3, 3).matrix({"anisotropy": rng.normal(size=2)})
    assert np.linalg.eigvalsh(Shape(power=power).at(distances_between(points @ matrix))).min() > -1e-10


def test_anisotropy_lengthens_the_range_to_the_east_across_the_date_line():
    coords = np.array([[179.0, 0], [-179.0, 0], [180, -1], [180, 1]])
    points = Space(coords, True, False, np.zeros((4, 0))).located(coords, np.zeros((4, 0)))
    apart = distances_between(points @ Stretch("", 3, 3).matrix({"anisotropy": np.array([np.log(3), 0])}))
    assert apart[2, 3] / apart[0, 1] == pytest.approx(3, rel=1e-3)


def band(n_times=60, velocity=0.0):
    """A grid whose noise is stretched to the east, and whose values move east by ``velocity`` of a cell a step."""
    rng, coords = np.random.default_rng(0), np.argwhere(np.ones((6, 4))).astype(float)
    apart = np.linalg.norm((coords[:, None] - coords) * [0.15, 0.6], axis=-1)
    values = rng.multivariate_normal(np.zeros(24), np.exp(-(apart**1.6)) + 0.02 * np.eye(24), n_times).reshape(-1, 6, 4)
    for t in range(1, n_times):
        values[t, 1:] += velocity * values[t - 1, :-1]
    return hamst.read_panel(long_table(values.reshape(n_times, -1), coords))


def test_the_geometry_is_recovered():
    posterior = quick_fit(band(), method="laplace", draws=100, potential="none").idata["posterior"]
    for draws, truth in ((pooled(posterior["anisotropy"]), [np.log(4), 0]), (pooled(posterior["power"]), 1.6)):
        assert np.all(np.abs(draws.mean(axis=0) - truth) < 3.5 * draws.std(axis=0)) and draws.std(axis=0).max() < 0.12


@pytest.mark.slow
@pytest.mark.parametrize("many_sites", [False, True])
def test_transport_finds_the_direction_and_forecasts_better(many_sites, monkeypatch):
    if many_sites:
        monkeypatch.setattr(choices, "MAX_SITES_AS_SOURCES", 10)
        monkeypatch.setattr(choices, "SOURCES", 12)
        monkeypatch.setattr(choices, "MAX_SITES_TO_SAMPLE_GEOMETRY", 12)
    panel, fits = band(100, 0.7), []
    models = {"with": lambda data, **k: fits.append(quick_fit(data, **k)) or fits[0], "without": {"transport": False}}
    with warnings.catch_warnings(action="ignore", category=hamst.ConvergenceWarning):
        table = hamst.backtest(panel, models, method="laplace", draws=30, cores=1, random_seed=1).set_index("model")
    assert table.loc["without", "log_score_diff"] < -3 * table.loc["without", "log_score_diff_se"]
    assert ("site_range" in fits[0].idata["posterior"]) != many_sites
    arrows = hamst.plots.transport(fits[0]).collections[-1]
    assert arrows.U.mean() > 3 * np.abs(arrows.V.mean())


def test_an_explosive_transport_stays_bounded():
    fit = quick_fit(simulated_panel(), method="laplace", priors={"transport": np.full(10, 0.5), "beta": 0.5, "dof": 30})
    assert np.abs(fit.forecast([2000], random_seed=1, draws=5)["y"] - 10).max() < 100


@pytest.mark.slow
def test_seasonal_volatility_heavy_tails_and_noisy_sites_are_recovered():
    rng, coords = np.random.default_rng(0), np.random.default_rng(1).random((12, 2))
    nuggets = np.where(np.arange(12) < 3, 1.0, 0.4)
    covariance = np.exp(-np.linalg.norm(coords[:, None] - coords, axis=-1)) + np.diag(nuggets**2)
    volatility = np.exp(0.8 * np.cos(2 * np.pi * (np.arange(300) - 1) / 12)) * 5 / rng.chisquare(5, 300)
    values = np.sqrt(volatility)[:, None] * rng.multivariate_normal(np.zeros(12), covariance, 300)
    fit = quick_fit(hamst.read_panel(long_table(values, coords)), season=12, method="laplace", draws=100)
    posterior = fit.idata["posterior"]
    wave = posterior["volatility"].sel(driver="cos1")
    assert abs(wave.mean() - 0.8) < 3 * wave.std() < 0.4 and 3 < posterior["dof"].median() < 8
    factors = pooled(posterior["site_nugget"]).mean(axis=0)
    assert factors[:3].min() > 1.4 * factors[3:].max()
    forecast = pooled(fit.forecast(7, random_seed=1)["y"])
    assert stats.iqr(forecast[:, 1]) > 1.4 * stats.iqr(forecast[:, 6])


def test_an_axis_carries_a_level_to_a_new_place():
    panel = simulated_panel(14, 30)
    elev = np.arange(14) % 2 * 1000.0
    panel = replace(panel, values=panel.values + elev / 100, covariates={"elev": np.tile(elev, (30, 1))})
    fit = quick_fit(panel, axes=["elev"], method="laplace")
    places = pd.DataFrame({"x": [0.5, 0.5], "y": [0.5, 0.5], "elev": [0, 1000]})
    np.testing.assert_allclose(
        fit.predict(places, random_seed=1)["y"].mean(["chain", "draw", "time"]), [10, 20], atol=1
    )
    with pytest.raises(ValueError, match="Add that column"):
        fit.predict(places.drop(columns="elev"))


@pytest.mark.slow
def test_wild_readings_are_set_aside_reported_and_kept(caplog, tmp_path):
    clean = simulated_panel(8, 80)
    values = clean.values.copy()
    values[[10, 50, 79], [1, 4, 6]] *= 10
    fits = [quick_fit(panel, method="laplace", draws=200) for panel in (clean, replace(clean, values=values))]
    assert fits[0].wild_readings.empty and list(fits[1].wild_readings["time"]) == [10, 50, 79]
    assert "3 of the readings" in caplog.text and "3 of the readings" in repr(fits[1])
    first, second = (pooled(fit.forecast(1, random_seed=1)["y"]) for fit in fits)
    assert (
        np.abs(first.mean(axis=0) - second.mean(axis=0)).max()
        < first.std(axis=0).max()
        > 0.7 * second.std(axis=0).max()
    )
    assert np.all(fits[1].impute(draws=2)["y"] == values)
    fits[1].save(tmp_path / "fit.nc")
    assert len(hamst.fitting.results.storage.read(tmp_path / "fit.nc")[0].outliers.nonzero()[0]) == 3
    totals = [fit.idata["log_likelihood"]["y"].sum("time").mean() for fit in fits]
    assert totals[1] < totals[0] - 15, "a fit must pay for what it sets aside"


@given(st.integers(0, 100), st.sampled_from(["normal", "rain", "step", "storm"]))
def test_ordinary_extremes_are_not_outliers(seed, kind):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(120, 10))
    if kind == "rain":
        values = rng.exponential(size=values.shape) * (rng.random(values.shape) < 0.3)
    values[60:66, 0] += 40 * (kind == "step")
    values[30] *= 1 + 20 * (kind == "storm")
    assert find_outliers(values, rng.random((10, 2))).sum() <= (kind in ("rain", "storm"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variant": "paper", "transport": True}, "paper's equations have no transport"),
        ({"tails": "yes"}, "tails='yes' is unknown"),
        ({"axes": ["wind"]}, "one value at each site"),
        ({"axes": ["height"]}, "axes= names 'height'"),
        ({"priors": {"power": 2.5}}, "between 0 and 2"),
        ({"transport": False, "priors": {"transport": 0.1}}, "no parameter 'transport'"),
    ],
)
def test_bad_switches_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        hamst.fit(simulated_panel(), **options)


@pytest.mark.slow
def test_the_manuals_new_part_fits_and_forecasts(monkeypatch):
    namespace = {}
    exec((TESTS.parent / "docs" / "architecture.md").read_text("utf-8").split("```py\n")[1].split("```")[0], namespace)
    monkeypatch.setattr("hamst_pymc.model.design.PARTS", (*PARTS, namespace["NoiseTrend"]))
    rng = np.random.default_rng(0)
    values = np.exp(np.linspace(-1, 1, 60))[:, None] * rng.normal(size=(60, 6))
    fit = quick_fit(hamst.read_panel(long_table(values, rng.random((6, 2)))), method="laplace", tails=False)
    trend = fit.idata["posterior"]["noise_trend"]
    assert trend.mean() > 3 * trend.std() and np.isfinite(fit.forecast(2)["y"]).all()

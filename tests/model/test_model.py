import warnings
from dataclasses import replace

import dense_reference
import numpy as np
import pymc as pm
import pytest
from scipy import stats
from support import SPATIAL, assert_mean, interpreted, pooled, random_position, simulated_panel, small_panel

import hamst_pymc as hamst
from hamst_pymc.model.design import Design
from hamst_pymc.model.graph.inspection import design_of
from hamst_pymc.model.options import Options, every_part
from hamst_pymc.model.pointwise import row_log_densities

MODELS = {
    "spatial": {"trend": True, "season": 7, "covariates": ["wind"], "transform": "sqrt", "axes": ["elev"]},
    "paper": {"variant": "paper"},
    "persistent": {"potential": "persistent", "smoothness": 1.5, "stationary": False},
    "no potential": {**every_part(False), "potential": "none", "mass": "constant", "site_effects": False},
    "gp": {"variant": "gp", "stationary": False, "smoothness": 2.5},
    "gp with every part": {"variant": "gp", **every_part(True)},
    "blocks": {"block_size": 2},
    "formula": {"formula": "s(wind, k=5) + wind * elev + (trend | site) + (wind | site)", "drift": True},
    "kernel": {"potential": "persistent", "potential_kernel": "matern52"},
    "paper's kernel": {"variant": "paper", "potential_kernel": "rational_quadratic"},
    "own priors": {"priors": {"beta": pm.Beta.dist(2, 2), "eta": 0.5, "field_x": pm.HalfNormal.dist(1)}},
}


@pytest.mark.slow
@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_gradient_equals_finite_differences(name, irregular):
    panel = small_panel()
    if irregular:
        panel = replace(
            simulated_panel(times=np.cumsum(np.random.default_rng(0).uniform(0.4, 1.6, 30))), values=panel.values
        )
    target, position = random_position(Design(panel, Options(**MODELS[name])))
    differences = [
        (target(position + step)[0] - target(position - step)[0]) / 2e-6 for step in 1e-6 * np.eye(target.size)
    ]
    np.testing.assert_allclose(target(position)[1], differences, rtol=1e-5, atol=1e-5)


def log_chart_jacobians(target, position):
    """Given the parameters, each chart is affine, so unit steps give its Jacobian."""
    shared, total = target.coordinates._shared(target.coordinates.unpack(position).variables), 0.0
    for chart in target.coordinates.charts:
        origin, *steps = (
            chart.unconstrained(chart.unpack(shared, w)[0]).ravel() for w in np.eye(chart.size + 1, chart.size, -1)
        )
        total += np.linalg.slogdet(np.array(steps) - origin)[1]
    return total


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_fast_density_equals_the_graph(name):
    panel = small_panel().isel(time=slice(-3))  # no early end, so both integrate over the same cells
    with interpreted():
        model = hamst.build_model(panel, **MODELS[name])
        design = design_of(model)
        marginal = model.compile_logp([rv for rv in model.basic_RVs if rv.name != "x"], sum=False)
        point = model.initial_point()
    (target, position), gaps = random_position(design), []
    for shift in np.random.default_rng(1).normal(size=(3, target.size)) * 0.2:
        (p, anomalies), coordinates = target.unpack(position + shift), target.coordinates
        values = coordinates.unconstrained(position + shift) | {
            "y_unobserved": design.from_anomalies(anomalies, p)[design.missing]
        }
        point |= {model.rvs_to_values[model[key]].name: value for key, value in values.items()}
        non_centring = log_chart_jacobians(target, position + shift)
        non_centring += target.cells.filled(design.process.inputs(p), (position + shift)[coordinates.size :])[1]
        assert target.evaluate(position + shift).log_density == pytest.approx(target(position + shift)[0])
        gaps.append(target(position + shift)[0] - non_centring - sum(map(np.sum, marginal(point))))
    np.testing.assert_allclose(gaps, design.values.size * np.log(design.scale), atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("variant", ["spatial", "paper"])
def test_model_logp_is_the_joint_density_and_is_differentiable(variant):
    panel, rng = simulated_panel(4, 6, level=0.0), np.random.default_rng(0)
    with interpreted():
        model = hamst.build_model(
            panel, variant=variant, standardize=False, site_effects=False, priors={"intercept": 0}, **every_part(False)
        )
        point = {name: value + 0.3 * rng.normal(size=value.shape) for name, value in model.initial_point().items()}
        names = [rv.name for rv in model.unobserved_RVs]
        drawn = model.compile_fn(model.replace_rvs_by_values(model.unobserved_RVs), inputs=model.value_vars)(point)
        equations, logp, dlogp = (
            model.compile_logp([model["y"], model["x"]]),
            model.compile_logp(),
            model.compile_dlogp(),
        )
    design = design_of(model)
    p = design.constants | dict(zip(names, drawn, strict=True))
    params = hamst.Parameters(**{name: p[name] for name in hamst.Parameters.__dataclass_fields__ if name in p})
    assert equations(point) == pytest.approx(dense_reference.log_joint(panel.values, p["x"], design.points, params))
    direction = {var.name: rng.normal(size=point[var.name].shape) for var in model.value_vars}
    up, down = (logp({name: point[name] + h * direction[name] for name in point}) for h in (1e-6, -1e-6))
    assert dlogp(point) @ np.concatenate([np.ravel(d) for d in direction.values()]) == pytest.approx(
        (up - down) / 2e-6, rel=1e-5
    )


def test_gp_likelihood_with_gaps_equals_a_dense_gp():
    times = np.cumsum(np.random.default_rng(0).uniform(0.4, 1.6, 30))
    design = Design(
        replace(simulated_panel(times=times), values=small_panel().values), Options(variant="gp", smoothness=1.5)
    )
    p = {"rho": 0.6, "variance": 1.3, "nugget": 0.2, "length": 0.7}
    anomalies, seen = design.departures(design.values, design.guess), ~design.missing.ravel()
    space = 1.3 * dense_reference.matern(design.process.layout.distance, 0.7, 1.5)
    covariance = np.kron(0.6 ** np.abs(design.positions[:, None] - design.positions), space) + 0.2 * np.eye(
        anomalies.size
    )
    expected = stats.multivariate_normal.logpdf(anomalies.ravel()[seen], cov=covariance[np.ix_(seen, seen)])
    assert design.process.one_step_laws(p, anomalies).log_density.sum() == pytest.approx(expected)
    assert design.process.row_log_densities(p, anomalies).sum() == pytest.approx(expected)
    filled = np.where(design.missing, 0.3, anomalies)
    counted = (~design.missing | design.gaps).ravel()
    expected = stats.multivariate_normal.logpdf(filled.ravel()[counted], cov=covariance[np.ix_(counted, counted)])
    process = design.process
    assert process.log_likelihood(p, filled, design.last) == pytest.approx(expected)


@pytest.mark.parametrize("variant", ["spatial", "gp"])
@pytest.mark.parametrize("block_size", [3, 6])
def test_blocks_that_see_every_earlier_site_are_exact(variant, block_size):
    designs = [Design(simulated_panel(), Options(variant=variant, block_size=size)) for size in (None, block_size)]
    if variant == "spatial" and block_size == 3:
        assert len(designs[1].process.factors) == 3
    (exact, position), (approximate, _) = map(random_position, designs)
    assert approximate(position)[0] == pytest.approx(exact(position)[0])


@pytest.mark.parametrize("name", MODELS)
def test_a_complete_panels_row_densities_are_its_one_step_laws(name):
    design = Design(simulated_panel(), Options(**MODELS[name] | {"tails": False, "drift": False}))
    target, position = random_position(design)
    p, anomalies = target.unpack(position)
    np.testing.assert_allclose(
        row_log_densities(design, p), design.process.one_step_laws(design.process.inputs(p), anomalies)[0][0]
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["spatial", "paper", "gp", "blocks"])
def test_prior_predictive_and_graphviz(name):
    with interpreted():
        model = hamst.build_model(small_panel(), **MODELS[name])
        prior = pm.sample_prior_predictive(200, model=model, random_seed=1)
    assert np.isfinite(prior["prior_predictive"]["y_observed"]).all()
    memory = pooled(prior["prior"]["rho" if name == "gp" else "beta"])
    assert_mean(2 * np.arctanh(memory), 0.5)
    assert "site_effect_modes -> " in pm.model_to_graphviz(model).source


@pytest.mark.slow
def test_the_process_is_a_distribution_in_a_users_model():
    panel = simulated_panel(5, 40)
    known = {name: getattr(SPATIAL, name) for name in hamst.Parameters.__dataclass_fields__ if name != "beta"}
    with pm.Model() as model, warnings.catch_warnings():
        level, beta = pm.Normal("level", 10, 3), pm.Uniform("beta", 0, 1)
        hamst.HamiltonianProcess("y", coords=panel.coords, mu=level, beta=beta, observed=panel.values, **known)
        warnings.filterwarnings("error", "Numba will use object mode")
        logp = model.compile_logp([model["y"]])
        posterior = pm.sample(400, tune=300, chains=2, cores=1, random_seed=1, progressbar=False, nuts_sampler="pymc")[
            "posterior"
        ]
    expected = hamst.log_density(panel.values - 9.5, panel.coords, replace(SPATIAL, beta=0.5))
    assert logp({"level": 9.5, "beta_interval__": 0.0}) == pytest.approx(expected)
    levels, betas = np.linspace(7, 13, 41), np.linspace(0.005, 0.7, 40)
    grid = [
        [
            hamst.log_density(panel.values - a, panel.coords, replace(SPATIAL, beta=b)) - (a - 10) ** 2 / 18
            for b in betas
        ]
        for a in levels
    ]
    weights = np.exp(np.array(grid) - np.max(grid)).sum(axis=0)
    error = posterior["beta"].azstats.mcse().item()
    assert posterior["beta"].mean().item() == pytest.approx(weights @ betas / weights.sum(), abs=4 * error)


def test_the_distribution_draws_and_imputes():
    panel = small_panel()
    with interpreted():
        draws = pm.draw(hamst.HamiltonianProcess.dist(coords=panel.coords, n_times=4, mu=3.0), 300, random_seed=1)
        assert_mean(draws, 3.0)
        with pm.Model() as model, pytest.warns(pm.exceptions.ImputationWarning), pytest.warns(match="fixes alpha"):
            hamst.HamiltonianProcess("y", coords=panel.coords, mu=10.0, ridge=0.5, observed=panel.values)
        filled = np.nan_to_num(panel.values, nan=10.0) - 10
        expected = hamst.log_density(filled, panel.coords, hamst.Parameters(ridge=0.5))
        assert model.compile_logp()(model.initial_point()) == pytest.approx(expected)


@pytest.mark.parametrize("name", ["gp", "persistent", "blocks"])
def test_the_gaps_map_has_its_inverse_and_its_jacobian_away_from_where_it_was_tuned(name):
    design, excess = Design(small_panel(), Options(**MODELS[name])), []
    target, tuned = random_position(design)
    size = target.coordinates.size
    for position in tuned + 0.3 * np.random.default_rng(1).normal(size=(2, target.size)):
        p, anomalies = target.unpack(position)
        np.testing.assert_allclose(target.with_gaps(position[:size], p, anomalies), position, atol=1e-8)
        moved = [(target.unpack(position + unit)[1] - anomalies)[design.gaps] for unit in np.eye(target.size)[size:]]
        q = design.process.inputs(p)
        claimed = target.cells.filled(q, position[size:])[1]
        excess.append(np.linalg.slogdet(moved)[1] - claimed)
    assert excess[0] == pytest.approx(excess[1], abs=1e-8)

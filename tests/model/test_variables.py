"""The density of several variables, and what it must not depend on."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
from dense_variables import DenseModel, mixing
from hypothesis import given, settings
from hypothesis import strategies as st
from linked_panels import as_panels, linked_fields
from scipy.stats import multivariate_normal
from support import PLAIN, assert_mean, interpreted, random_position

import hamst_pymc as hamst
from hamst_pymc.model.graph.inspection import design_of
from hamst_pymc.model.joint_design import design_for
from hamst_pymc.model.options import every_part
from hamst_pymc.model.parts.base import Places
from hamst_pymc.model.pointwise import row_log_densities, row_log_jacobians
from hamst_pymc.model.variable_options import options_for
from hamst_pymc.numerics.blocks import Block, Series
from hamst_pymc.numerics.mixing import mixing_matrix
from hamst_pymc.prediction.extension import Extension, Where
from hamst_pymc.prediction.site_values import draw_site_values
from hamst_pymc.sampling.mean.conditional import ConditionalMean

SIMPLE = PLAIN | {"mass": "constant", "volatility": True, "season": 6, "harmonics": 1}


def three_panels(gaps=False, n_times=9, times=None):
    """Three variables at five sites, of which the second lacks two and the third one."""
    rng = np.random.default_rng(0)
    coords = rng.random((5, 2))
    fields = 10 + linked_fields(rng, coords, n_times, 0.4 * np.eye(3), 0.5 + 0.5 * np.eye(3))
    fields[:, 1, [0, 3]] = fields[:, 2, 4] = np.nan
    if gaps:
        fields[2:5, 0, 1] = fields[0, 1] = fields[5] = fields[-2:, 2] = np.nan
    wind = rng.normal(size=(n_times, 5))
    return as_panels(dict(zip("abc", fields.swapaxes(0, 1), strict=True)), coords, times, wind=wind, elev=wind[0])


def joint_design(panels, **options):
    return design_for(panels, options_for(panels, options))


def some_parameters(design, by_level=True, **changes):
    target, position = random_position(design)
    variables = target.coordinates.unpack(position).variables
    for name in variables:
        if name.endswith("link"):
            variables[name] = 2 * variables[name]
        if name.endswith("volatility"):
            variables[name] = 2 * variables[name] * np.where(np.arange(len(variables[name])) < 2, by_level, 1)
    design.reach = np.inf  # the dense model does not clip its inflow
    return design.parameters(variables | changes)


def log_volatilities(design, p, n_times, values=None):
    angles = 2 * np.pi * np.arange(n_times) / 6
    columns = []
    for member in design.members:
        own = member.own(p)
        columns.append(np.column_stack([np.cos(angles), np.sin(angles)]) @ own["volatility"][2:])
        if values is not None:
            least_squares = member.design.departures(values[:, member.columns], member.design.guess)
            level = np.tanh(least_squares.mean(axis=1))
            columns[-1] += own["volatility"][0] * level + own["volatility"][1] * level**2
    return np.column_stack(columns)


def dense_model(design, p):
    return DenseModel(p, "abc", design.series.variables, design.located)


@pytest.mark.parametrize("potential", ["none", "transient"])
def test_the_density_equals_one_dense_gaussian(potential):
    design = joint_design(three_panels(), potential=potential, **SIMPLE)
    p = some_parameters(design)
    if potential == "transient":
        p |= {"a::sigma2": 0.1, "b::sigma2": 0.5, "c::sigma2": 2.0}
    anomalies = design.anomalies(design.values, p)
    expected = dense_model(design, p).log_density(
        anomalies, log_volatilities(design, p, 9, design.values), potential != "none"
    )
    q = design.process.inputs(p)
    assert design.process.log_likelihood(q, anomalies, design.last) == pytest.approx(expected, abs=1e-8)
    assert row_log_densities(design, p).sum() == pytest.approx(expected, abs=1e-8)
    assert design.process.one_step_laws(q, anomalies).log_density.sum() == pytest.approx(expected, abs=1e-8)


def test_gaps_are_integrated_out_and_each_variable_is_scored_by_itself():
    design = joint_design(three_panels(gaps=True), **SIMPLE)
    p = some_parameters(design, by_level=False)
    anomalies, dense, logs = design.anomalies(design.values, p), dense_model(design, p), log_volatilities(design, p, 9)
    laws = design.process.one_step_laws(design.process.inputs(p), anomalies, by_variable=True)
    assert laws.log_density.sum() == pytest.approx(dense.log_density(anomalies, logs), abs=1e-8)
    for variable in range(3):
        rows = anomalies[:5].copy()
        rows[4, design.series.variables != variable] = np.nan
        expected = dense.log_density(rows, logs[:5]) - dense.log_density(rows[:4], logs[:4])
        assert laws.by_variable[0, 4, variable] == pytest.approx(expected, abs=1e-8)


@pytest.mark.slow
def test_forecasts_and_new_series_have_the_dense_conditional_moments():
    """The new series are "b" at a site of the others, and "a" and "b" together at a new place."""
    design = joint_design(three_panels(), **SIMPLE)
    p = some_parameters(design, by_level=False, **{"a::beta": 0.8, "b::beta": -0.3})
    anomalies, n_fitted = design.anomalies(design.values, p), len(design.points)
    coords = np.array([[0.3, 0.3], design.coords[0], [0.3, 0.3]])
    series = Series(np.array([0, 1, 1]), np.array([9, 0, 9]))
    columns = np.r_[:n_fitted, -1, -1, -1]
    where = Where.of(design.positions, np.array([4.0, 8, 9, 10]), columns, Places(coords, np.zeros((3, 0)), series))
    extension, rng = Extension(design, design.process, where), np.random.default_rng(0)
    p = design.with_added_means(p, where.positions)
    draws = np.array([extension.draw(p, anomalies, {}, rng)[0].ravel() for _ in range(1500)])

    points = np.vstack([design.located, design.locate(coords, np.zeros((3, 0)))])
    dense = DenseModel(p, "abc", np.append(design.series.variables, series.variables), points, n_fitted)
    covariance = dense.covariance(log_volatilities(design, p, 11))
    cells = np.arange(len(covariance)).reshape(11, -1)
    known, wanted = cells[:9, :n_fitted].ravel(), cells[[4, 8, 9, 10]].ravel()
    unknown = ~np.isin(wanted, known)
    wanted, draws = wanted[unknown], draws[:, unknown]
    slopes = np.linalg.solve(covariance[np.ix_(known, known)], covariance[np.ix_(known, wanted)])
    errors = draws - anomalies.ravel() @ slopes
    assert_mean(errors, 0.0)
    spread = covariance[np.ix_(wanted, wanted)] - covariance[np.ix_(wanted, known)] @ slopes
    assert_mean(errors[:, :, None] * errors[:, None], spread, 5.0)


def level_covariance(p, variables, points):
    apart = np.linalg.norm(points[:, None] - points, axis=-1)
    smooth, rough = (
        np.array([p[f"{name}::site_effect_{part}_sd"] for name in "abc"])[variables, None]
        * mixing(p["link"] + p["site_link"], 3)[variables]
        for part in ("smooth", "rough")
    )
    return smooth @ smooth.T * np.exp(-apart) + rough @ rough.T * (apart == 0)


def test_a_level_extends_to_a_site_of_another_variable_with_its_prior_covariance():
    design = joint_design(three_panels(), **PLAIN, mass="constant")
    p, rng, n_fitted = some_parameters(design), np.random.default_rng(0), len(design.points)
    p["site_link"] = np.array([1.5, 0.5, -0.5])
    series = Series(np.append(design.series.variables, [1, 2]), np.append(design.series.places, [0, 9]))
    points = np.vstack([design.site_points, design.site_points[0], [0.4, 0.4]])
    covariance = level_covariance(p, series.variables, points)
    chunks, draws = [Block(np.arange(n_fitted, n_fitted + 2), np.arange(n_fitted))], []
    for levels in rng.multivariate_normal(np.zeros(n_fitted), covariance[:n_fitted, :n_fitted], 1500):
        modes = {
            m.names.full("site_effect_modes"): levels[m.columns] @ m.design.unknowns.space.basis for m in design.members
        }
        draws.append(draw_site_values(design, p | modes, points, series, chunks, rng)["site_effect"])
    within = (series.variables[:, None] == series.variables) * (np.arange(len(points)) < n_fitted)
    centring = np.eye(len(points)) - within / within.sum(axis=1, keepdims=True)
    draws = np.array(draws)
    assert_mean(draws[:, :, None] * draws[:, None], centring @ covariance @ centring.T)


def test_the_joint_draws_of_the_mean_are_those_of_generalised_least_squares():
    design = joint_design(three_panels(gaps=True), **SIMPLE)
    p = some_parameters(design, by_level=False)
    anomalies = design.anomalies(design.values, p)
    conditional = ConditionalMean(design, p, np.nan_to_num(anomalies), [p], map)
    terms, seen = conditional.terms, np.isfinite(anomalies).ravel()
    draws = np.array([terms.vector(p | own) for own in conditional.draw([p] * 1500, np.random.default_rng(0))[0]])

    free, centre = np.flatnonzero(terms.free), terms.vector(p)
    moved = (design.parameters(p | terms.variables(centre + step)) for step in np.eye(terms.size)[free])
    columns = np.column_stack([(anomalies - design.anomalies(design.values, own)).ravel()[seen] for own in moved])
    weighted = np.linalg.solve(
        dense_model(design, p).covariance(log_volatilities(design, p, 9))[np.ix_(seen, seen)], columns
    )
    prior = terms.prior(p)
    precision = np.diag(prior.precisions)
    for entries, root in prior.dense:
        precision[np.ix_(entries, entries)] = root.T @ root
    covariance = np.linalg.inv(precision[np.ix_(free, free)] + columns.T @ weighted)
    errors = (
        draws[:, free] - centre[free] - covariance @ (anomalies.ravel()[seen] @ weighted - (precision @ centre)[free])
    )
    assert_mean(errors, 0.0)
    assert_mean(errors**2, covariance.diagonal())
    basis = terms.basis[:, np.concatenate([terms.entries[f"{name}::site_effect_modes"] for name in "abc"])]
    levels = basis.T @ level_covariance(p, design.series.variables, design.site_points) @ basis
    np.testing.assert_allclose(prior.dense[0][1].T @ prior.dense[0][1], np.linalg.inv(levels), rtol=1e-6, atol=1e-8)


def test_with_no_links_each_variable_is_the_model_of_one():
    panels = {name: three_panels()["a"] for name in "ab"}
    panels["b"] = replace(panels["b"], values=panels["b"].values[::-1] ** 2)
    options = {"potential": "none", "tails": False, "volatility": False, "regional_noise": False}
    design = joint_design(panels, **options)
    p = some_parameters(design)
    p |= {name: 0 * value for name, value in p.items() if name.endswith(("link", "lag"))}
    alone = [row_log_densities(joint_design(panels[own.variable], **options), own.own(p)) for own in design.members]
    np.testing.assert_allclose(row_log_densities(design, p), sum(alone), atol=1e-8)


def log_posterior(panels, variables, **options):
    """The density in the user's units, with the joint prior of the sites' effects."""
    design = joint_design(panels, **options)
    p = design.parameters(variables)
    linked = design.linked_effects
    priors = [
        multivariate_normal.logpdf(np.concatenate([p[modes] for modes in linked.modes(name)]), cov=covariance)
        for name, covariance in linked.covariances(p).items()
    ]
    return row_log_densities(design, p).sum() + row_log_jacobians(design).sum() + sum(priors)


@pytest.mark.parametrize("options", [{"season": 6, "potential": "transient"}, {"block_size": 2}], ids=str)
def test_a_unit_a_sign_and_the_order_change_nothing(options):
    panels = three_panels(gaps=True, n_times=20)
    target, position = random_position(joint_design(panels, **options))
    variables = target.coordinates.unpack(position).variables
    expected = log_posterior(panels, variables, **options)
    links = [name for name in variables if name.endswith("link")]

    in_other_units = panels | {"b": replace(panels["b"], values=32 + 1000 * panels["b"].values)}
    jacobian = np.isfinite(panels["b"].values).sum() * np.log(1000)
    assert log_posterior(in_other_units, variables, **options) + jacobian == pytest.approx(expected, abs=1e-6)

    of_the_mean = ("b::intercept", "b::season", "b::site_effect", "b::site_cos", "b::site_sin")
    flipped = {name: -value for name, value in variables.items() if name.startswith(of_the_mean) and "_sd" not in name}
    flipped |= {name: variables[name] * [-1, 1, -1] for name in links}
    flipped |= {name: variables[name] * [-1, 1, -1, -1, 1, -1] for name in ("lag", "regional_lag")}
    flipped["b::volatility"] = np.append(-variables["b::volatility"][0], variables["b::volatility"][1:])
    negated = panels | {"b": replace(panels["b"], values=-panels["b"].values)}
    assert log_posterior(negated, variables | flipped, **options) == pytest.approx(expected, abs=1e-6)

    reordered = {name: variables[name][::-1] for name in [*links, "lag", "regional_lag"]}
    backward = dict(reversed(panels.items()))
    assert log_posterior(backward, variables | reordered, **options) == pytest.approx(expected, abs=1e-6)


@settings(derandomize=True, deadline=None, max_examples=30)
@given(st.integers(2, 6), st.integers(0, 1000))
def test_the_links_always_give_a_correlation_matrix(count, seed):
    links = np.random.default_rng(seed).normal(0, 1.5, count * (count - 1) // 2)
    matrix = mixing_matrix(links, count)
    np.testing.assert_allclose((matrix @ matrix.T).diagonal(), 1.0)
    assert np.linalg.eigvalsh(matrix @ matrix.T).min() > 0
    assert count > 2 or (matrix @ matrix.T)[0, 1] == pytest.approx(np.tanh(links[0]), abs=1e-3)


MODELS = {
    "default": {"season": {"a": 6, "b": 6}, "formula": {"c": "wind + (wind | site)"}, "drift": {"a": True}},
    "every part": every_part(True) | {"potential": "transient", "stationary": False, "axes": ["elev"]},
    "gp": {"variant": "gp", "volatility": True, "transport": {"b": True}},
    "blocks": {"block_size": 2, "mass": 2.0},
    "families": {"family": {"a": "negative_binomial"}, "error": {"b": 0.3}, "censored_below": {"c": 9.5}},
}


def panels_for(name, irregular=False):
    times = np.cumsum(np.random.default_rng(0).uniform(0.4, 1.6, 16)) if irregular else None
    panels = three_panels(True, 16, times)
    return panels | {"a": replace(panels["a"], values=panels["a"].values.round())} if name == "families" else panels


@pytest.mark.parametrize("irregular", [False, True])
@pytest.mark.parametrize("name", MODELS)
def test_the_gradient_equals_finite_differences(name, irregular):
    target, position = random_position(joint_design(panels_for(name, irregular), **MODELS[name]))
    steps = 1e-6 * np.random.default_rng(0).normal(size=(12, target.size))
    differences = [(target(position + step)[0] - target(position - step)[0]) / 2 for step in steps]
    np.testing.assert_allclose(steps @ target(position)[1], differences, rtol=1e-5, atol=1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", MODELS)
def test_the_fast_density_equals_the_graph(name):
    with interpreted():
        model = hamst.build_model(panels_for(name), **MODELS[name])
        marginal = model.compile_logp([rv for rv in model.basic_RVs if rv.name != "x"], sum=False)
        point = model.initial_point()
    design = design_of(model)
    target, position = random_position(design)
    coordinates, differences = target.coordinates, []
    for moved in position + np.random.default_rng(1).normal(size=(3, target.size)) * 0.2:
        p, anomalies = target.unpack(moved)
        values = coordinates.unconstrained(moved) | {
            "y_unobserved": design.from_anomalies(anomalies, p)[design.missing]
        }
        point |= {model.rvs_to_values[model[key]].name: value for key, value in values.items()}
        jacobian = target.cells.filled(design.process.inputs(p), moved[coordinates.size :])[1]
        shared = coordinates._shared(coordinates.unpack(moved).variables)
        for chart in coordinates.charts:
            own = chart.names.own(shared)
            whites = np.eye(chart.size + 1, chart.size, -1)
            origin, *steps = (chart.unconstrained(chart.unpack(own, white)[0]).ravel() for white in whites)
            jacobian += np.linalg.slogdet(np.array(steps) - origin)[1]
        differences.append(target(moved)[0] - jacobian - sum(map(np.sum, marginal(point))))
    assert np.ptp(differences) < 1e-7


@pytest.mark.slow
def test_a_modellers_own_model_of_several_variables(tmp_path):
    panels = three_panels(n_times=30)
    panels["b"] = replace(panels["b"], values=panels["b"].values + 3 * panels["b"].covariates["wind"])
    with pm.Model() as model:
        slope = pm.Normal("slope", 0, 5)
        mean = {"b": lambda cells: slope * cells["wind"].values}
        hamst.build_model(panels, mean=mean, priors={"a": {"beta": pm.Beta.dist(2, 2)}}, **PLAIN)
    held = pm.do(model, {"c::beta": 0.25, "lag": np.zeros(6)})
    fit = hamst.fit(
        held, method="laplace", draws=60, random_seed=0, progressbar=False, compute_convergence_checks=False
    )
    assert float(fit.idata["posterior"]["slope"].mean()) == pytest.approx(3, abs=0.3)
    assert (fit.links().loc["local effect a step later", "sd"] == 0).all()
    fit.save(tmp_path / "fit.nc")
    asked = {"covariates": {"wind": np.full(1, 10.0)}, "random_seed": 0, "progressbar": False}
    forecast = hamst.load(tmp_path / "fit.nc", model=held).forecast(1, **asked)["y"]
    np.testing.assert_allclose(forecast, fit.forecast(1, **asked)["y"], rtol=1e-6)
    np.testing.assert_allclose(forecast.mean(["chain", "draw", "time", "site"]), [10, 40, 10], atol=3)
    with interpreted():
        idata = pm.sample(10, tune=10, chains=1, model=model, progressbar=False, compute_convergence_checks=False)
        assert hamst.compute_log_likelihood(idata, model)["log_likelihood"]["y"].shape == (1, 10, 30)

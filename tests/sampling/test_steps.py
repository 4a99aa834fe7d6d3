import sys

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.backends.ndarray import NDArray
from pymc.sampling.mcmc import assign_step_methods
from support import PLAIN, default_steps, interpreted, quick_fit, simulated_panel
from threadpoolctl import threadpool_info, threadpool_limits

import hamst_pymc as hamst
from hamst_pymc.fitting import chains
from hamst_pymc.fitting.fit_step import FitStep
from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.sampling.steps import collapsed
from hamst_pymc.sampling.target import Target


@pytest.fixture(scope="module")
def model(panel):
    return hamst.build_model(panel)


def assigned(model):
    return {step.__name__: [var.name for var in variables] for step, variables in assign_step_methods(model)[1].items()}


@pytest.mark.slow
def test_bare_sample_picks_the_steps_in_a_valid_order(model):
    steps = assigned(model)
    assert list(steps) == ["VarianceStep", "CollapsedStep", "MomentumStep"]
    assert steps["MomentumStep"] == ["x"]
    with model:
        idata = pm.sample(20, tune=20, chains=1, random_seed=1, compute_convergence_checks=False)
        replicates = pm.sample_posterior_predictive(idata, freeze_vars=["x"], random_seed=1, progressbar=False)
    assert idata["posterior"]["x"].dims == ("chain", "draw", "time", "site")
    assert {"n_steps", "cholesky_failed", "momentum_failed"} <= set(idata["sample_stats"].data_vars)
    assert abs(replicates["posterior_predictive"]["y_observed"].mean() - 10) < 1


@pytest.mark.slow
def test_other_models_are_left_alone(panel):
    with pm.Model() as other:
        pm.Normal("x", pm.InverseGamma("noise", 2, 1))
    with hamst.build_model(panel) as extended:
        pm.Potential("extra", -extended["x"].sum())
    assert list(assigned(other)) == list(assigned(extended)) == ["NUTS"]
    with pytest.raises(ValueError, match="depends on the momentum x"):
        hamst.CollapsedStep(model=extended)


@pytest.mark.slow
@pytest.mark.parametrize("context", ["fork", "spawn"])
def test_one_seed_gives_the_same_draws_on_one_core_and_two(panel, context):
    priors = {"beta": pm.Beta.dist(2, 2)}
    one, two = (quick_fit(panel, cores=cores, mp_ctx=context, priors=priors, draws=10).idata for cores in (1, 2))
    xr.testing.assert_equal(one["posterior"].to_dataset(), two["posterior"].to_dataset())
    assert not np.array_equal(*one["posterior"]["alpha"])


def test_every_step_returns_arrays_and_no_scalars(model):
    point = model.initial_point()
    for step in (hamst.CollapsedStep(model=model), hamst.VarianceStep(model=model), hamst.MomentumStep(model=model)):
        for _ in range(5):
            point = step.step(point)[0]
            assert all(isinstance(value, np.ndarray) for value in point.values()), step.name


@pytest.mark.slow
def test_a_restored_state_gives_the_same_next_point(model):
    sweep = pm.step_methods.CompoundStep(default_steps(model))
    sweep.setup_chain(np.random.default_rng(1), 100, 10)
    with interpreted():
        point = model.initial_point()
    for _ in range(11):
        point = sweep.step(point)[0]
    state, first = sweep.sampling_state, sweep.step(sweep.step(point)[0])[0]
    sweep.sampling_state = state
    np.testing.assert_equal(sweep.step(sweep.step(point)[0])[0], first)


def test_adaptation_is_frozen_after_tuning(fitted):
    step_size = fitted.idata["sample_stats"]["step_size"].to_numpy()
    assert np.all(step_size == step_size[:, :1])
    assert step_size[0, 0] != step_size[1, 0]


@pytest.mark.slow
def test_a_failed_factorisation_is_rejected_and_counted(panel, monkeypatch):
    parameters = hamst.model.design.Design.parameters

    def singular_above(self, variables, *arguments):
        p = parameters(self, variables, *arguments)
        return p | {"nugget_y": p["nugget_y"] - 99.0 * (p["beta"] > limit)}

    limit = float(quick_fit(panel, **PLAIN).idata["posterior"]["beta"].quantile(0.8))
    monkeypatch.setattr(hamst.model.design.Design, "parameters", singular_above)
    fit = quick_fit(panel, draws=100, **PLAIN)
    assert fit.idata["sample_stats"]["cholesky_failed"].sum() > 2
    assert fit.idata["posterior"]["beta"].max() <= limit
    assert any("singular" in problem for problem in fit.problems)


def test_a_step_holds_blas_to_one_thread(model, monkeypatch):
    step, seen, call = hamst.CollapsedStep(model=model), set(), Target.__call__

    def spy(self, position):
        seen.update(pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas")
        return call(self, position)

    monkeypatch.setattr(Target, "__call__", spy)
    with interpreted(), threadpool_limits(2):
        step.step(model.initial_point())
    assert seen == {1}


@pytest.mark.slow
def test_reusing_the_last_density_changes_only_the_cost(monkeypatch):
    calls, call, runs = [], Target.evaluate, []
    monkeypatch.setattr(Target, "evaluate", lambda self, position: calls.append(1) or call(self, position))
    monkeypatch.setattr(FitStep, "alone", False)
    for rounding in (collapsed._ROUNDING, 0.0):
        monkeypatch.setattr(collapsed, "_ROUNDING", rounding)
        calls.clear()
        runs.append((quick_fit(simulated_panel(), chains=1, draws=10, tune=5).idata["posterior"], len(calls)))
    xr.testing.assert_allclose(runs[0][0].to_dataset(), runs[1][0].to_dataset(), atol=1e-6)
    assert runs[0][1] < runs[1][1] - 7


@pytest.mark.slow
def test_a_fit_records_what_pymcs_own_trace_does(panel, monkeypatch):
    def pymcs_own(design, model, names):
        return NDArray(model=model, vars=model.replace_rvs_by_values([model[name] for name in names]))

    options = {"chains": 1, "draws": 10, "season": 7, "priors": {"beta": pm.Beta.dist(2, 2)}}
    ours = quick_fit(panel, **options).idata["posterior"].to_dataset()
    monkeypatch.setattr(chains, "quick_trace", pymcs_own)
    xr.testing.assert_allclose(ours, quick_fit(panel, **options).idata["posterior"].to_dataset())


def test_the_variance_step_acts_with_its_chance(model):
    step = hamst.VarianceStep(model=model, chance=0.25, rng=np.random.default_rng(0))
    with interpreted():
        point = model.initial_point()
    acted = sum(step.step(point)[0]["noise_log__"] != point["noise_log__"] for _ in range(400))
    assert abs(acted - 100) < 4 * np.sqrt(400 * 0.25 * 0.75)
    with pytest.raises(ValueError, match="chance=0"):
        hamst.VarianceStep(model=model, chance=0)


def test_the_warm_started_density_has_its_gradient_and_its_inverse(model):
    step = hamst.CollapsedStep(model=model)
    target, coordinates = step.target, step.target.coordinates
    position = step.start.state.position + step.start.metric.push(np.random.default_rng(0).normal(size=target.size))
    changes = [target(position + move)[0] - target(position - move)[0] for move in 1e-6 * np.eye(target.size)]
    np.testing.assert_allclose(target(position)[1], np.array(changes) / 2e-6, rtol=1e-5, atol=1e-5)
    np.testing.assert_allclose(coordinates.pack(coordinates.unconstrained(position)), position[: coordinates.size])


@pytest.mark.slow
def test_paths_use_single_precision_only_where_it_is_accurate(model, monkeypatch):
    monkeypatch.setattr("hamst_pymc.sampling.target.LEAST_WORK", 0)
    target, start = hamst.CollapsedStep(model=model).shared
    position = start.state.position + start.metric.push(np.random.default_rng(0).normal(size=target.size))
    rough, exact = target.path_state(position), target.state(position)
    assert 0 < np.linalg.norm(start.metric.pull(rough.gradient - exact.gradient)) < 1e-3
    assert target.evaluate(position).log_density == pytest.approx(exact.log_density, abs=1e-9)

    wide = start.metric._replace(head=1e6 * start.metric.head)
    target.choose_precision(start.state, wide)
    np.testing.assert_array_equal(target.path_state(position).gradient, exact.gradient)


def test_a_covariance_that_is_singular_in_single_precision_is_filtered_in_double(panel):
    target = Target(Design(panel, Options(variant="paper", priors={"ridge": 1e-10, "eta": 1e-3})))
    target.single_paths, position = True, np.zeros(target.size)
    p = target.design.parameters(target.coordinates.unpack(position)[0])
    target.retune(p)
    assert np.isnan(target(position, np.float32)[0])
    assert target.path_state(position).log_density == target.state(position).log_density > -np.inf


@pytest.mark.slow
def test_laplace_with_a_users_prior_is_the_same_on_many_threads(panel):
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        options = {"method": "laplace", "priors": {"beta": pm.Beta.dist(2, 2)}}
        one, four = (quick_fit(panel, cores=cores, **options).idata["posterior"] for cores in (1, 4))
    finally:
        sys.setswitchinterval(interval)
    xr.testing.assert_equal(one.to_dataset(), four.to_dataset())

"""Potentials, data and hyperpriors on a built model keep the fast steps."""

import numpy as np
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from pymc.sampling.mcmc import assign_step_methods
from support import PLAIN, default_steps, interpreted, simulated_panel, small_panel

import hamst_pymc as hamst

SIMPLE = {"mass": "constant", "site_effects": False, **PLAIN}


def sampled(model, names):
    settings = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}
    with model, interpreted():
        posterior = pm.sample(400, tune=80, var_names=names, step=default_steps(model), **settings)["posterior"]
    values = np.stack([posterior[name] for name in names], axis=-1)
    values = np.concatenate([values, values**2], axis=-1)
    return values.mean(axis=(0, 1)), array_stats.mcse(values, chain_axis=0, draw_axis=1)


@pytest.mark.slow
def test_a_potential_and_a_hyperprior_give_the_posterior_of_the_equivalent_prior():
    panel, names = simulated_panel(4, 30), ["intercept", "eta", "sigma2_y0"]
    # A normal around a normal is normal, and a power of an inverse gamma's variable changes its shape.
    priors = {"intercept": pm.Normal.dist(1, 0.2), "eta": pm.LogNormal.dist(1, 0.5)}
    plain = hamst.build_model(panel, priors=priors | {"sigma2_y0": pm.InverseGamma.dist(13, 2)}, **SIMPLE)
    with pm.Model() as outer:
        heat = pm.Normal("heat", 1, 0.3)  # the name of an input of the equations, which must not matter
        priors = {"intercept": pm.Normal.dist(0, 1000), "eta": pm.LogNormal.dist(heat, 0.4)}
        assert hamst.build_model(panel, priors=priors, **SIMPLE) is outer
        pm.Potential("smaller", -10 * pm.math.log(outer["sigma2_y0"]))
        pm.Normal("other data", outer["intercept"], 0.2, observed=1.0)
    (ours, error), (expected, its_error) = sampled(outer, names), sampled(plain, names)
    assert np.all(np.abs(ours - expected) < 4 * np.hypot(error, its_error))


@pytest.mark.slow
def test_additions_are_claimed_and_have_the_right_gradient():
    with hamst.build_model(small_panel()) as model:
        spread = pm.HalfNormal("spread", 1, shape=(1, 2))
        pm.Potential(
            "fields", -((model["mass"] - 1) ** 2).sum() * spread.sum() - model["shock"].mean() * model["noise"]
        )
    steps = {step.__name__: {v.name for v in variables} for step, variables in assign_step_methods(model)[1].items()}
    assert "NUTS" not in steps and {"spread_log__", "noise_log__"} <= steps["CollapsedStep"]
    step = hamst.CollapsedStep(model=model)
    target, position = step.target, step.start.state.position + 0.01
    for move in 1e-6 * np.random.default_rng(0).normal(size=(4, target.size)):
        change = (target(position + move)[0] - target(position - move)[0]) / 2
        assert target(position)[1] @ move == pytest.approx(change, rel=1e-5)
    with interpreted():
        assert step.step(model.initial_point())[0]["spread_log__"].shape == (1, 2)


@pytest.mark.slow
def test_what_the_steps_cannot_take_is_said(caplog):
    with hamst.build_model(simulated_panel(), **SIMPLE) as model:
        pm.Bernoulli("switch", 0.5)
    assert "CollapsedStep" not in {step.__name__ for step in assign_step_methods(model)[1]}
    assert "discrete" in caplog.text
    with pm.Model(), pytest.raises(TypeError, match="its range must not depend"):
        hamst.build_model(simulated_panel(), priors={"eta": pm.Uniform.dist(0, pm.HalfNormal("top"))})
    with pm.Model(), pytest.raises(TypeError, match=r"call hamst\.build_model inside"):
        hamst.fit(simulated_panel(), priors={"eta": pm.LogNormal.dist(pm.Normal("middle"), 1)})

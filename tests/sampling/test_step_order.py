"""Any order and any subset of the steps must give the posterior of a bare ``pm.sample()``."""

from itertools import permutations

import numpy as np
import pymc as pm
import pytest
from arviz_stats.base import array_stats
from support import PLAIN, interpreted, simulated_panel

import hamst_pymc as hamst

STEPS = (hamst.VarianceStep, hamst.CollapsedStep, hamst.MomentumStep)
# PyMC appends the steps that are left out in their usual order, so these give each of the six sweeps.
GIVEN = [*(order[:2] for order in permutations(STEPS) if order != STEPS), (hamst.CollapsedStep,)]
SETTINGS = {"chains": 1, "random_seed": 1, "progressbar": False, "compute_convergence_checks": False}


@pytest.fixture(scope="module")
def model():
    return hamst.build_model(simulated_panel(4, 40), mass="constant", site_effects=False, **PLAIN)


def summaries(model, **keywords):
    with model, interpreted():
        posterior = pm.sample(300, tune=60, var_names=["noise", "alpha", "x"], **SETTINGS, **keywords)["posterior"]
    noise, x = np.log(posterior["noise"].to_numpy()), posterior["x"].to_numpy()
    size = np.log(x.var(axis=(2, 3)))
    values = np.stack([noise, (noise - noise.mean()) ** 2, posterior["alpha"], size, (noise - noise.mean()) * size], -1)
    return values.mean(axis=(0, 1)), array_stats.mcse(values, chain_axis=0, draw_axis=1)


@pytest.fixture(scope="module")
def bare(model):
    return summaries(model)


@pytest.mark.slow
@pytest.mark.parametrize("given", GIVEN, ids=lambda given: "-".join(step.name for step in given))
def test_every_order_and_subset_gives_the_same_posterior(model, bare, given):
    means, errors = summaries(model, step=[step(model=model) for step in given])
    assert np.all(np.abs(means - bare[0]) < 4 * np.hypot(errors, bare[1]))


def test_a_step_refuses_what_it_cannot_draw(model):
    for step, name in ((hamst.VarianceStep, "alpha"), (hamst.MomentumStep, "noise")):
        with pytest.raises(ValueError, match=f"{step.__name__} cannot draw {name}"):
            step([model[name]], model=model)
    with pytest.raises(ValueError, match="nothing for MomentumStep"):
        hamst.MomentumStep(model=hamst.build_model(simulated_panel(), variant="gp"))
    with pytest.raises(TypeError, match="Did you mean chance"):
        hamst.VarianceStep(model=model, chanse=0.5)


@pytest.mark.slow
def test_a_bare_target_accept_reaches_the_collapsed_step(model):
    with model, interpreted():
        bare, named, usual = (
            pm.sample(2, tune=10, var_names=["alpha"], **SETTINGS, **keywords)["sample_stats"]["step_size"].max()
            for keywords in ({"target_accept": 0.99}, {"collapsed": {"target_accept": 0.99}}, {})
        )
    assert bare == named < usual


@pytest.mark.slow
def test_a_chain_starts_at_its_initvals(model):
    with model, interpreted():
        settings = {"collapsed": {"path_length": 0.01}, "discard_tuned_samples": False, "var_names": ["beta"]}
        first = pm.sample(1, tune=1, initvals={"beta": -0.9}, **settings, **SETTINGS)["warmup_posterior"]["beta"]
    assert first.item() < -0.5

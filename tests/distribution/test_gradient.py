"""The process's gradient, as a sampler other than PyMC's own takes it."""

import numpy as np
import pymc as pm
import pytensor
import pytest
from pytensor.graph import rewrite_graph

import hamst_pymc as hamst
from hamst_pymc.model.graph.interpreter import INTERPRETED


def test_the_gradient_survives_a_rewrite_of_the_graph():
    """The sampler nutpie, which pm.sample prefers if it is installed, rewrites the log density first."""
    rng = np.random.default_rng(0)
    with pm.Model() as model:
        level = pm.Normal("level")
        given = {"alpha": 0.5, "sigma2": 1.0, "nugget_y": 0.5}
        hamst.HamiltonianProcess("y", coords=rng.random((3, 2)), mu=level, observed=rng.normal(size=(6, 3)), **given)
    value = model.rvs_to_values[level]
    density = rewrite_graph(model.logp(), include=["canonicalize", "stabilize"])
    evaluate = pytensor.function([value], [density, pytensor.grad(density, value)], mode=INTERPRETED)
    assert evaluate(0.3)[1] == pytest.approx((evaluate(0.3001)[0] - evaluate(0.2999)[0]) / 2e-4, rel=1e-5)

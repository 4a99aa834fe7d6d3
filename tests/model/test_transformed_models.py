"""What PyMC does to a model leaves the process its steps, its predictions and its log likelihood."""

from dataclasses import replace

import numpy as np
import pymc as pm
import pytest
import xarray as xr
from pymc.model.transform.optimization import freeze_dims_and_data
from pymc.sampling.mcmc import assign_step_methods
from scipy import stats
from support import PLAIN, interpreted, simulated_panel

import hamst_pymc as hamst
from hamst_pymc.model.graph.inspection import design_of

pytestmark = pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
PANEL = simulated_panel(3, 12, level=10.0)
GAPPY = np.where(np.random.default_rng(0).random((12, 3)) < 0.15, np.nan, PANEL.values)
FIXED = {"alpha": 0.2, "beta": 0.2, "sigma2": 1.0, "nugget_y": 0.1}
SIMPLE = {"mass": "constant", "site_effects": False, **PLAIN}
QUIET = {"random_seed": 1, "progressbar": False}


def own_model(name="", **keywords):
    with pm.Model(name, coords={"time": range(12), "site": range(3)}) as model:
        mu = pm.Normal("mu", 0, 10)
        hamst.HamiltonianProcess("y", coords=PANEL.coords, dims=("time", "site"), mu=mu, **FIXED | keywords)
    return model


def repeated(values, count=60):
    variables = {
        name: (
            ("chain", "draw", *(f"{name}{k}" for k in range(np.ndim(own)))),
            np.tile(own, (1, count, *[1] * np.ndim(own))),
        )
        for name, own in values.items()
    }
    return xr.DataTree.from_dict({"posterior": xr.Dataset(variables, {"chain": [0], "draw": range(count)})})


def at_the_start(model):
    """A posterior whose draws all lie at the model's initial point."""
    function = model.compile_fn(
        model.replace_rvs_by_values(model.free_RVs), inputs=model.value_vars, on_unused_input="ignore"
    )
    return repeated({rv.name: value for rv, value in zip(model.free_RVs, function(model.initial_point()), strict=True)})


def drawn(model, idata, name="y", **cells):
    with model:
        future = hamst.HamiltonianProcess.conditional("future", model[name], **cells)
        found = pm.sample_posterior_predictive(idata, var_names=[future.name], **QUIET)
    return found["posterior_predictive"][future.name].to_numpy()[0]


@pytest.mark.parametrize(
    ("model", "level"),
    [
        (lambda: pm.observe(own_model(), {"y": PANEL.values}), 10),
        (lambda: pm.observe(own_model(observed=PANEL.values), {"mu": 50.0}), 50),
        (lambda: pm.do(own_model(observed=PANEL.values), {"mu": 100.0}), 100),
        (lambda: own_model(observed=GAPPY).copy(), 10),
        (lambda: freeze_dims_and_data(own_model(observed=PANEL.values)), 10),
        (lambda: own_model("a", observed=GAPPY), 10),
    ],
    ids=["observe", "observe the mean", "do", "copy", "freeze", "named"],
)
def test_an_own_process_predicts_from_its_own_variables(model, level):
    with interpreted():
        model = model()
        values = {"mu": 10.0, "y_unobserved": np.full(np.isnan(GAPPY).sum(), 10.0)}
        idata = repeated({rv.name: values[rv.name.split("::")[-1]] for rv in model.free_RVs} | {"other": 0.0})
        found = drawn(model, idata, times=[*range(12), 21])
    assert abs(found[:, -1].mean() - level) < 1
    np.testing.assert_allclose(found[0, :12][~np.isnan(GAPPY)], PANEL.values[~np.isnan(GAPPY)])


def nested():
    with pm.Model(coords={"time": ["mine"]}) as outer:
        pm.Normal("beta")
        with pm.Model("inner"):
            hamst.build_model(replace(PANEL, values=GAPPY), **SIMPLE)
    return outer


def two_processes():
    with pm.Model() as outer:
        for name, n_times in (("a", 12), ("b", 9)):
            with pm.Model(name):
                hamst.build_model(PANEL.isel(time=slice(n_times)), **SIMPLE)
    return outer


CHANGES = {
    "copy": lambda: hamst.build_model(replace(PANEL, values=GAPPY), **SIMPLE).copy(),
    "do": lambda: pm.do(hamst.build_model(PANEL, **SIMPLE), {"beta": 0.5, "field_y": 0.2}),
    "observe": lambda: pm.observe(hamst.build_model(PANEL, **SIMPLE), {"beta": 0.5, "y": PANEL.values[::-1]}),
    "freeze": lambda: freeze_dims_and_data(hamst.build_model(PANEL)),
    "nested": nested,
    "two": two_processes,
}


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
def test_a_built_model_keeps_its_steps(change):
    with interpreted(), CHANGES[change]() as model:
        assert pm.NUTS not in assign_step_methods(model)[1]
        idata = pm.sample(5, tune=5, chains=1, target_accept=0.9, compute_convergence_checks=False, **QUIET)
    assert all(np.ptp(idata["posterior"][rv.name].to_numpy(), axis=1).all() for rv in model.free_RVs)


@pytest.mark.parametrize("change", ["do", "observe"])
def test_the_steps_follow_a_change(change):
    with interpreted():
        design = design_of(CHANGES[change]())
    assert design.constants["beta"] == 0.5 and "beta" not in design.unknowns.names
    np.testing.assert_array_equal(design.values, PANEL.values[::-1] if change == "observe" else PANEL.values)
    assert ("noise" in design.conjugate) == (change == "observe")


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImplicitFreezeWarning")  # these draws have no coordinates
def test_a_built_model_predicts_from_what_was_set():
    with interpreted():
        model = hamst.build_model(PANEL, **SIMPLE | {"site_effects": True})
        scale = design_of(model).scale
        changed = pm.do(model, {"intercept": 20.0, "site_effect": np.array([-30.0, 0.0, 30.0])})
        before, after = (drawn(own, at_the_start(own), times=[80]).mean(axis=(0, 1)) for own in (model, changed))
    np.testing.assert_allclose((after - before) / scale, [-10, 20, 50], atol=1.5)


def test_build_model_adds_to_the_open_model_unless_its_names_are_taken(caplog):
    with pm.Model() as model:
        assert hamst.build_model(PANEL, **SIMPLE) is model
        assert hamst.build_model(PANEL, **SIMPLE) is not model and "separate model" in caplog.text


def test_the_shape_comes_from_dims_or_shape():
    assert hamst.HamiltonianProcess.dist(coords=PANEL.coords, shape=(7, 3)).type.shape == (7, 3)
    with interpreted():
        assert pm.draw(own_model()["y"], random_seed=1).shape == (12, 3)
    with pytest.raises(ValueError, match="must end in"):
        hamst.HamiltonianProcess.dist(coords=PANEL.coords, shape=(7, 4))


def test_strong_defaults_are_named_when_there_are_data():
    with pytest.warns(UserWarning, match="fixes alpha at 0.9 and sigma2 at 1"):
        own_model(alpha=None, sigma2=None, observed=PANEL.values)
    latent = own_model(alpha=None)
    latent.logp()
    with pytest.warns(UserWarning, match="fixes alpha at 0.9 because"):
        pm.observe(latent, {"y": PANEL.values}).logp()


def test_both_log_likelihoods_have_the_term_of_each_time():
    model, idata = own_model(observed=PANEL.values), repeated({"mu": 10.0}, 2)
    params = hamst.Parameters(**FIXED)
    totals = [hamst.log_density(PANEL.values[:end] - 10, PANEL.coords, params) for end in range(2, 13)]
    with interpreted():
        pymcs = pm.compute_log_likelihood(idata.copy(), model=model, progressbar=False)["log_likelihood"]["y"]
        ours = hamst.compute_log_likelihood(idata, model=model)["log_likelihood"]["y"]
    for terms in (pymcs, ours):
        assert terms.dims == ("chain", "draw", "time")
        np.testing.assert_allclose(terms[0, 0].cumsum()[1:], totals)


def test_the_log_likelihood_integrates_the_gaps_out():
    # Without a potential the process is Gaussian, so its covariance gives the density of any of its cells.
    keywords = {"sigma2": 1e-12, "field_y": 0.5, "nugget_x": 0.2}
    params = hamst.Parameters(**FIXED | keywords)
    basis = np.eye(36).reshape(36, 12, 3)
    log_p = lambda values: hamst.log_density(values, PANEL.coords, params)  # noqa: E731
    alone = np.array([log_p(unit) for unit in basis])
    precision = alone[:, None] + alone - log_p(0 * basis[0]) - [[log_p(a + b) for a in basis] for b in basis]
    seen = ~np.isnan(GAPPY).ravel()
    expected = stats.multivariate_normal(np.full(seen.sum(), 10), np.linalg.inv(precision)[seen][:, seen])
    idata = hamst.compute_log_likelihood(repeated({"mu": 10.0}, 2), model=own_model(observed=GAPPY, **keywords))
    assert idata["log_likelihood"]["y"][0, 0].sum() == pytest.approx(expected.logpdf(GAPPY.ravel()[seen]), rel=1e-6)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning", "ignore:Estimated shape parameter")
def test_an_own_posterior_is_compared_with_fits():
    panel = replace(PANEL, values=GAPPY)
    fit = hamst.fit(panel, transform="log", method="laplace", **QUIET)
    again = hamst.compute_log_likelihood(xr.DataTree.from_dict({"posterior": fit.idata["posterior"]}), model=fit.model)
    np.testing.assert_allclose(again["log_likelihood"]["y"], fit.idata["log_likelihood"]["y"])
    idata = repeated({"mu": 0.0}, 200)
    idata["posterior"]["mu"] += np.random.default_rng(0).normal(30, 0.01, (1, 200))
    with pytest.raises(ValueError, match="compute_log_likelihood"):
        hamst.compare({"mine": idata, "default": fit})
    hamst.compute_log_likelihood(idata, model=own_model(observed=GAPPY))
    assert list(hamst.compare({"mine": idata, "default": fit}).index) == ["default", "mine"]
    hamst.compute_log_likelihood(idata, model=own_model(observed=GAPPY + 1))
    with pytest.raises(ValueError, match="different data"):
        hamst.compare({"mine": idata, "default": fit})

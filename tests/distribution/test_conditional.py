"""A modeller's own process, and the conditional variable through which everything is predicted."""

from dataclasses import replace

import dense_reference
import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from support import SPATIAL, assert_mean, assert_same_moments, interpreted, pooled, quick_fit, simulated_panel

import hamst_pymc as hamst
from hamst_pymc import HamiltonianProcess
from hamst_pymc.fitting.results.fit import design_of_fit

LINEAR = replace(SPATIAL, sigma2=0.0, length_y=0.7)
FIELDS = {name: getattr(LINEAR, name) for name in LINEAR.__dataclass_fields__}


def dense_covariance(coords, n_times):
    """Without a potential the values are Gaussian, and minus the log density's Hessian is their precision."""
    size = n_times * len(coords)

    def height(*cells):
        return dense_reference.log_marginal(
            np.bincount(cells, minlength=size).reshape(n_times, -1) * 1.0, coords, LINEAR
        )

    zero, single = (
        dense_reference.log_marginal(np.zeros((n_times, len(coords))), coords, LINEAR),
        map(height, range(size)),
    )
    single, precision = np.array(list(single)), np.zeros((size, size))
    for i, j in zip(*np.triu_indices(size), strict=True):
        precision[i, j] = precision[j, i] = single[i] + single[j] - zero - height(i, j)
    return np.linalg.inv(precision)


def drawn(trace, *names, **keywords):
    with interpreted():
        found = pm.sample_posterior_predictive(trace, var_names=names, random_seed=1, progressbar=False, **keywords)
    return [found["posterior_predictive"][name] for name in names]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_the_conditional_equals_a_dense_gaussian():
    rng, count = np.random.default_rng(0), 1000
    coords, levels = rng.random((3, 2)), np.array([5.0, 6.0, 7.0])
    covariance, cells = dense_covariance(coords, 5), np.arange(15).reshape(5, 3)
    seen = np.setdiff1d(cells[:3, :2], cells[1, 0])
    anomalies = rng.multivariate_normal(np.zeros(15), covariance)
    weights = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[seen]).T
    mean, spread = weights @ anomalies[seen] + np.tile(levels, 5), covariance - weights @ covariance[seen]
    data = np.where(np.isin(cells, seen), anomalies.reshape(5, 3) + levels, np.nan)[:3, :2]
    gap = rng.normal(mean[cells[1, 0]], np.sqrt(spread[cells[1, 0], cells[1, 0]]), (1, count, 1))
    mask = np.array([[True, False], [False, True]])
    with pm.Model():
        y = HamiltonianProcess("y", coords=coords[:2], mu=levels[:2], observed=data, **FIELDS)
        HamiltonianProcess.conditional("later", y, steps=2)
        HamiltonianProcess.conditional("elsewhere", y, places=coords[2:], times=[1, 2, 4], mu=7.0)
        HamiltonianProcess.conditional("masked", y, times=[1, 3], mask=mask)
        trace = xr.Dataset({"y_unobserved": (("chain", "draw", "gap"), gap)}, {"chain": [0], "draw": range(count)})
        results = drawn(trace, "later", "elsewhere", "masked")
    assert list(results[0]["later_time"]) == [3, 4]
    for result, own in zip(results, (cells[3:, :2], cells[[1, 2, 4], 2], cells[[1, 3], :2][mask]), strict=True):
        errors = pooled(result).reshape(count, -1) - mean[own.ravel()]
        assert_mean(errors, 0.0)
        assert_mean(errors[:, :, None] * errors[:, None], spread[np.ix_(own.ravel(), own.ravel())])


@pytest.fixture(scope="module")
def on_earth():
    panel = simulated_panel(5, 25)
    panel = replace(panel, coords=panel.coords * [30, 20] + [165, 30], geographic=True)
    return quick_fit(panel, method="laplace", draws=400, patterns=False, site_noise=False)


@pytest.mark.slow
def test_a_users_copy_of_the_default_model_has_its_density_and_its_forecasts(on_earth):
    fit, design, posterior = on_earth, design_of_fit(on_earth), on_earth.idata["posterior"].to_dataset()
    centre, scale, km = (fit.idata.attrs[name] for name in ("centre", "scale", "distance_unit"))
    names = [name for name in posterior.data_vars if name in hamst.model.process.own.KEYWORDS]
    with pm.Model() as model:
        p = {name: pm.Flat(name, shape=posterior[name].shape[2:]) for name in [*names, "intercept", "site_effect"]}
        level, effects = p.pop("intercept"), p.pop("site_effect")
        p |= {name: p[name] * km for name in ("length_y", "length_x")}
        p |= {name: p[name] / km**2 for name in ("eta_y0", "eta_x0")}
        y = HamiltonianProcess(
            "y",
            coords=fit.panel.coords,
            geographic=True,
            mu=level + effects,
            level_offset=level - design.guess["intercept"][0],
            transport_limit=design.reach,
            observed=(fit.panel.values - centre) / scale,
            **p,
        )
        point = {rv.name: posterior[rv.name][0, 0].to_numpy() for rv in model.free_RVs}
        with interpreted():
            density = model.compile_logp()(point)
        HamiltonianProcess.conditional("future", y, steps=3)
        (future,) = drawn(posterior, "future")
    q = design.parameters({name: posterior[name][0, 0].to_numpy() for name in design.unknowns.names})
    process, anomalies = design.process, design.anomalies(design.values, q)
    expected = process.log_likelihood(process.inputs(q), anomalies, design.last)
    assert density == pytest.approx(expected, rel=1e-8)
    assert_same_moments(centre + scale * pooled(future), pooled(fit.forecast(3, random_seed=2)["y"]))


@pytest.mark.slow
def test_a_user_can_write_a_fits_predictions_against_its_model(fitted):
    places, model = pd.DataFrame({"x": [0.3], "y": [0.4]}), hamst.Fit(design_of_fit(fitted), fitted.idata).model
    with model:
        HamiltonianProcess.conditional("future", model["y"], steps=2)
        HamiltonianProcess.conditional("there", model["y"], places=places, times=[14, 30])
        HamiltonianProcess.conditional("gaps", model["y"], mask=np.isnan(fitted.panel.values))
        future, there, gaps = drawn(fitted.idata, "future", "there", "gaps", freeze_vars=["x"])
    assert list(future["future_site"]) == list(fitted.panel.sites)
    assert_same_moments(pooled(future), pooled(fitted.forecast(2, random_seed=2)["y"]))
    assert_same_moments(pooled(there), pooled(fitted.predict(places, times=[14, 30], random_seed=2)["y"]))
    assert_same_moments(pooled(gaps), pooled(fitted.impute(random_seed=2)["y"])[:, np.isnan(fitted.panel.values)])


def test_a_latent_process_is_conditioned_on_its_own_draw():
    coords, path = np.eye(2), np.full((1, 300, 4, 2), 50.0)
    with pm.Model():
        field = HamiltonianProcess("f", coords=coords, n_times=4, alpha=0.01, beta=0.5, nugget_y=0.01, nugget_x=0.01)
        HamiltonianProcess.conditional("next", field, steps=1)
        trace = xr.Dataset({"f": (("chain", "draw", "a", "b"), path)}, {"chain": [0], "draw": range(300)})
        np.testing.assert_allclose(drawn(trace, "next")[0].mean(), 25, atol=0.3)


@pytest.mark.filterwarnings("ignore::pymc.exceptions.ImputationWarning")
def test_what_would_silently_go_wrong_is_named():
    panel = simulated_panel(3, 6)
    known = {"coords": panel.coords, "observed": panel.values, "alpha": 0.9, "sigma2": 1.0}
    with pm.Model() as model:
        with pytest.warns(UserWarning, match="does not forecast such rows"):
            HamiltonianProcess("padded", **known | {"observed": np.vstack([panel.values, np.full(3, np.nan)])})
        trending = HamiltonianProcess("trending", mu=np.arange(6.0)[:, None], mass=[1, 2, 3], **known)
        volatile = HamiltonianProcess("volatile", log_heat=np.arange(6.0), **known)
        calls = {
            "mu varies": lambda: HamiltonianProcess.conditional("a", trending, steps=1),
            "mass varies": lambda: HamiltonianProcess.conditional("a", trending, places=[[0, 0]]),
            "log_heat varies": lambda: HamiltonianProcess.conditional("a", volatile, steps=1),
            "one of the process's own": lambda: HamiltonianProcess.conditional("a", volatile, times=[2.5]),
            "need no mass": lambda: HamiltonianProcess.conditional("a", trending, mass=2.0),
            "mask must be": lambda: HamiltonianProcess.conditional("a", trending, mask=[True]),
            "neither a HamiltonianProcess": lambda: HamiltonianProcess.conditional("a", pm.Normal("n")),
            "geographic=True": lambda: HamiltonianProcess("b", lon=0, **known),
            "field_y=": lambda: HamiltonianProcess("b", power=1.5, **known),
            r"broadcasts to \(10,\)": lambda: HamiltonianProcess("b", transport=[1, 2], **known),
            "together with dof": lambda: HamiltonianProcess("b", echo_gain=0.5, echo_memory=0.5, **known),
        }
        for message, call in calls.items():
            with pytest.raises((ValueError, TypeError), match=message):
                call()
        HamiltonianProcess.conditional("early", trending)
        with pytest.raises(NotImplementedError, match=r"Add it after pm\.sample"):
            model.logp()


@pytest.mark.parametrize("sigma2", [0.0, 1e-4])
def test_a_process_with_no_noise_in_its_momentum_can_be_forecast(sigma2):
    coords, data = np.random.default_rng(0).random((12, 2)), np.full((30, 12), 2.0)
    with pm.Model():
        y = HamiltonianProcess("y", coords=coords, alpha=0.1, beta=0.5, sigma2=sigma2, nugget_y=0.3, observed=data)
        HamiltonianProcess.conditional("later", y, steps=1)
        errors = pooled(drawn([{}] * 400, "later")[0]).reshape(-1) - 0.5 * 2.0
    assert_mean(errors, 0.0)
    assert_mean(errors**2, 0.3)

"""With no potential, scalar filters give what the dense one does."""

from dataclasses import replace

import dense_reference
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import SPATIAL, field_table, laplace_fit

import hamst_pymc as hamst
from hamst_pymc.model.process.parameters import system_for
from hamst_pymc.numerics.kernels.filter import reusable_history, up_to
from hamst_pymc.numerics.kernels.gradient import log_terms_and_gradient
from hamst_pymc.numerics.kernels.split_filter import can_split, split_filter

NO_POTENTIAL = replace(SPATIAL, sigma2=0.0)


@given(st.integers(2, 90), st.integers(1, 12), st.booleans(), st.integers(0, 2), st.integers(0, 1000))
def test_each_term_and_every_gradient_equal_the_dense_filters(n_times, n_sites, uneven, n_unseen, seed):
    rng = np.random.default_rng(seed)
    params = replace(NO_POTENTIAL, mass=rng.uniform(0.5, 2, n_sites), alpha=rng.uniform(0.05, 0.99))
    times = np.cumsum(rng.uniform(0.3, 2, n_times)) if uneven else None
    system = system_for(params, rng.random((n_sites, 2)), n_times, times)
    system = system._replace(volatility=rng.lognormal(size=n_times), inflow=rng.normal(size=(n_times - 1, n_sites)))
    values = rng.normal(size=(n_times, n_sites))
    counted = up_to(np.full(n_sites, max(n_times - 1 - n_unseen, 0)), n_times)
    assert can_split(system, counted)
    terms, d_values, gradient = log_terms_and_gradient(system, values, counted, reusable_history(n_times, n_sites))
    ours = split_filter(system, values, counted, backward=True, by_time=True)
    for found, expected in zip([*ours[:2], *ours[2]], [terms, d_values, *gradient._replace(common=0.0)], strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-8 * (1 + np.abs(expected).max(initial=0.0)))
    assert split_filter(system, values, counted, backward=False)[0].sum() == pytest.approx(terms.sum(), rel=1e-10)


@pytest.mark.parametrize("tiny", [{"field_y": 1e-9, "nugget_y": 1e-9}, {"field_x": 1e-7, "nugget_x": 1e-7}, {}])
def test_the_density_is_the_dense_gaussians_even_if_one_noise_all_but_vanishes(tiny):
    rng = np.random.default_rng(0)
    coords = rng.random((7, 2))
    params = replace(NO_POTENTIAL, **tiny)
    values = hamst.simulate(coords, 6, params, rng)["y"].to_numpy()
    terms = split_filter(system_for(params, coords, 6, None), values, np.ones((6, 7), dtype=bool), False)[0]
    assert terms.sum() == pytest.approx(dense_reference.log_marginal(values, coords, params), abs=1e-5)


def test_a_covariance_that_is_not_positive_definite_gives_nan():
    system = system_for(NO_POTENTIAL, np.eye(3, 2), 4, None)
    for name in ("noise_y", "start_y", "start_x"):
        broken = system._replace(**{name: -100 * np.eye(3)})
        assert np.isnan(split_filter(broken, np.ones((4, 3)), np.ones((4, 3), dtype=bool), True)[0].sum())


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
def test_a_fit_of_many_sites_is_exact_and_predicts_after_it_is_saved(tmp_path):
    table = field_table(range(25), 110)
    table.loc[::17, "value"] = np.nan
    fit = laplace_fit(table, potential="none", draws=40)
    assert fit.idata.attrs["likelihood"] == "exact"
    assert fit.choices.loc[["block_size", "prediction_block_size"], "value"].tolist() == [None, 16]
    fit.save(tmp_path / "fit.nc")
    forecast = hamst.load(tmp_path / "fit.nc").forecast(random_seed=1)
    assert forecast.equals(fit.forecast(random_seed=1))
    assert 0.6 < forecast["y"].std("draw").mean() < 1.1  # a step's noise has an sd of 0.8

from concurrent.futures import ThreadPoolExecutor

import dense_reference
import numpy as np
import pytest
from matplotlib.figure import Figure
from support import assert_mean

import hamst_pymc as hamst
from hamst_pymc.studies import correlation, generators, real, simulated, stationarity

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
QUICK = {"method": "laplace", "draws": 100, "cores": 1}


@pytest.fixture
def executor():
    with ThreadPoolExecutor(1) as pool:
        yield pool


def test_each_site_follows_one_of_three_gps():
    panel, latent = generators.three_gps(np.random.default_rng(0), 30, 2000)
    component = np.round(panel.values.mean(axis=0) / 10).astype(int)
    for index, (noise, memory, rate, variance) in enumerate(
        [(1, -0.75, 1, 1), (0.01, 0.75, 1.5, 2), (2, 0.25, 2, 0.2)]
    ):
        own = np.flatnonzero(component == index)[:3]
        assert_mean((panel.values - latent - 10 * index)[:, own] ** 2, noise)
        shocks, distance = (
            (latent[1:] - memory * latent[:-1])[:, own],
            np.linalg.norm(panel.coords[own, None] - panel.coords[own], axis=-1),
        )
        assert_mean(shocks[:, :, None] * shocks[:, None], variance * dense_reference.matern(distance, 2 / rate, 2))


def test_two_in_five_gqn_sites_are_shifted():
    medians = np.concatenate(
        [
            np.median(generators.two_gqns(np.random.default_rng(seed), 30, 100).panel.values, axis=0)
            for seed in range(10)
        ]
    )
    assert_mean(medians > 2.5, 0.4)


@pytest.mark.slow
def test_the_mixture_study_sets_ours_beside_the_published_rows(executor):
    table = simulated.simulation_study(
        "mixture", 1, executor, ["paper, published priors", "default", "GP"], **QUICK
    ).set_index("model")
    assert table.loc["published: their model", "width"] == 8.021
    assert table.loc["default", "width"] < 8.02 and table.loc["GP", "width"] < 10


def test_the_model_is_correlated_over_time_and_the_gqn_is_not():
    table = correlation.correlation_study(Figure(), 200).set_index("lag")
    assert table.loc[1, "model"] > 0.7 and table.loc[30, "model"] < 0.4 and abs(table.loc[1, "GQN"]) < 0.2


@pytest.mark.slow
def test_held_out_sites_are_predicted_about_as_well_as_published(data_folder, executor):
    # Eight sites' levels carry the Monte Carlo error: about 0.04 in the RMSE at 1,000 draws.
    table = (
        real.site_table(data_folder, executor, ["default"], **QUICK | {"draws": 1000})
        .set_index(["model", "panel"])
        .loc["default"]
    )
    assert table.loc["ny_ozone", "n"] == 488 and table.loc["ny_ozone", "rmse"] < 6.36  # the best published
    assert table.loc["alaska_annual", "rmse"] < 0.56 and 0.91 < table.loc["alaska_annual", "coverage"] < 0.98


@pytest.mark.slow
def test_the_real_studies_run(data_folder, executor):
    table = real.data_study("alaska", data_folder, executor, ["default", "paper, estimated ridge"], **QUICK)
    assert set(table["task"]) == {"one step", "six steps", "held-out sites"} and table["width"].notna().all()
    table = real.forecast_table(data_folder, ["alaska_annual"], executor, ["default", "GP"], **QUICK).set_index("model")
    assert table.loc["default", "log_score"] > table.loc["GP", "log_score"] > table.loc["pooled AR(1)", "log_score"]


@pytest.mark.slow
def test_the_recursive_check_tends_to_one_if_stationary_and_to_zero_if_not():
    same, different = (hamst.recursive_stationarity(panel) for panel in stationarity.simulated_panels().values())
    assert same.iloc[-1].min() > 0.98 and different.iloc[-1].max() < 0.03
    # After two sites that agree, the Beta has the parameters 1 + 1/4 + 2 and 1 + 1/4.
    assert same.iloc[1, 0] == pytest.approx(3.25 / 4.5)

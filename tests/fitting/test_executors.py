import os
from concurrent.futures import ThreadPoolExecutor

import pandas as pd
import pytest
import xarray as xr
from support import PLAIN, quick_fit

import hamst_pymc as hamst

distributed = pytest.importorskip("distributed")
pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning", "ignore::ResourceWarning")


@pytest.fixture(scope="module")
def client():
    settings = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None}
    with (
        distributed.LocalCluster(**settings, scheduler_kwargs={"dashboard_address": "127.0.0.1:0"}) as cluster,
        distributed.Client(cluster) as client,
    ):
        yield client


def assert_same_draws(first, second):
    for group in ("posterior", "sample_stats", "log_likelihood"):
        xr.testing.assert_equal(first.idata[group].to_dataset(), second.idata[group].to_dataset())


@pytest.mark.slow
def test_threads_give_the_local_result(panel):
    with ThreadPoolExecutor(2) as pool:
        assert_same_draws(quick_fit(panel, chains=3, draws=10, executor=pool), quick_fit(panel, chains=3, draws=10))


@pytest.mark.slow
def test_a_backtest_on_dask_gives_the_local_table(panel, client):
    options = {"train": 22, "refit_every": 4, "method": "laplace", "draws": 40, "random_seed": 1}
    pd.testing.assert_frame_equal(
        hamst.backtest(panel, executor=client.get_executor(), **options), hamst.backtest(panel, **options)
    )


@pytest.mark.slow
def test_killing_a_worker_loses_nothing(panel, client, tmp_path):
    def die_once(trace, draw):
        if draw.draw_idx == 50:
            try:
                (tmp_path / "killed").touch(exist_ok=False)
            except FileExistsError:
                return
            os._exit(1)

    remote = quick_fit(panel, executor=client.get_executor(), callback=die_once, **PLAIN)
    assert (tmp_path / "killed").exists()
    assert_same_draws(remote, quick_fit(panel, **PLAIN))

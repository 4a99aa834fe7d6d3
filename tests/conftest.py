import gc
import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings
from support import quick_fit, small_panel
from threadpoolctl import threadpool_limits

matplotlib.use("agg")
threadpool_limits(1)  # the tests run side by side
gc.set_threshold(50_000)  # PyTensor's graphs would set off a collection after every few nodes
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    if not os.environ.get("HAMST_DATA"):
        pytest.skip("HAMST_DATA does not name the folder of real panels")
    return Path(os.environ["HAMST_DATA"])


@pytest.fixture(scope="session")
def panel():
    return small_panel()


@pytest.fixture(scope="session")
def fitted(panel):
    return quick_fit(panel, draws=150, tune=50)


@pytest.fixture(scope="session")
def fitted_gp(panel):
    return quick_fit(panel, variant="gp", draws=150, tune=50)

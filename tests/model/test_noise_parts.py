"""What the regional noise and the deformation of space are for."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from support import PLAIN, field_table, laplace_fit, long_table, pooled

import hamst_pymc as hamst
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")


@pytest.mark.slow
def test_heavy_tails_between_the_sites_do_not_widen_the_regions_forecasts():
    rng = np.random.default_rng(0)
    panel = hamst.read_panel(field_table(range(300), 12), value="value")
    local = rng.normal(size=panel.values.shape) * np.exp(0.8 * rng.normal(size=(300, 1)) - 2.5)
    panel = replace(panel, values=np.exp(rng.normal(size=(300, 1)) + local))
    sds = []
    for regional_noise in (None, False):
        fit = laplace_fit(panel, transform="log", regional_noise=regional_noise, **PLAIN | {"tails": True})
        sds.append(np.log(pooled(fit.replicate(random_seed=1)["y"])).mean(axis=2).std())
    assert sds[0] == pytest.approx(1.0, abs=0.15) and sds[1] > 1.3


@pytest.mark.parametrize(("limit", "tails"), [(8.0, True), (10.0, False)])
def test_the_noise_is_gaussian_by_default_if_many_values_are_censored(limit, tails):
    panel = hamst.read_panel(field_table(range(30)), value="value")
    options = Frame(panel, Options(transform="sqrt", censored_below=limit)).options
    assert options.tails == options.regional_noise == tails


def across_a_ridge(n_times):
    """Sites on a grid, whose two halves are far less alike than their distance suggests."""
    coords = np.indices((4, 3)).reshape(2, -1).T * 1.0
    moved = coords + [3.0, 0.0] * (coords[:, :1] > 1.5)
    covariance = np.exp(-np.linalg.norm(moved[:, None] - moved, axis=-1) / 4) + 0.05 * np.eye(12)
    values = np.random.default_rng(0).multivariate_normal(np.zeros(12), covariance, n_times)
    return hamst.read_panel(long_table(values, coords))


@pytest.mark.slow
def test_a_deformation_finds_a_ridge_in_a_long_record_and_extends_to_new_places():
    def spread(fit):
        return fit.idata["posterior"]["displacement_east"].mean(["chain", "draw"]).std().item()

    options = PLAIN | {"deformation": True, "variant": "gp"}
    fit = laplace_fit(across_a_ridge(600), **options)
    assert spread(laplace_fit(across_a_ridge(8), **options)) < 0.35 * spread(fit)
    places = pd.DataFrame({"x": [0.1, 1.0, 1.0, 2.0], "y": [0.5, 0.5, 1.5, 1.5]})
    drawn = pooled(fit.predict(places, times=list(range(100)), random_seed=1)["y"]).reshape(-1, 4)
    correlation = np.corrcoef(drawn.T)
    assert correlation[0, 1] > correlation[2, 3] + 0.15  # the truths are 0.76 and 0.35

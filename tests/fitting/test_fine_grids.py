"""Fine grids: their patterns, their second mode, and the composite likelihood for a long record."""

from dataclasses import replace
from pathlib import Path

import iris_sample_data
import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter
from support import quick_fit, random_position

import hamst_pymc as hamst
from hamst_pymc.evaluation.fold_scores import laws_of_fit
from hamst_pymc.model import choices
from hamst_pymc.model.design import Design
from hamst_pymc.model.options import Options
from hamst_pymc.sampling.target import Target
from hamst_pymc.studies.generators import as_panel

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
COORDS = np.argwhere(np.ones((9, 12))).astype(float)


def fine_grid(n_times=140, noise=0.0, missing=0.0):
    """A broad field with a long memory, and a faint fine one with a short memory."""
    rng, squares, values = np.random.default_rng(0), ((COORDS[:, None] - COORDS) ** 2).sum(axis=-1), 0.0
    for length, sd, memory in ((6.0, 1.0, 0.9), (1.5, 0.15, 0.3)):
        variances, axes = np.linalg.eigh(np.exp(-squares / length**2))
        fields = rng.normal(size=(n_times + 30, 108)) @ (axes * np.sqrt(variances.clip(0)) @ axes.T)
        values += sd * lfilter([np.sqrt(1 - memory**2)], [1, -memory], fields, axis=0)[30:]
    values += noise * rng.normal(size=values.shape)
    return as_panel(np.where(rng.random(values.shape) < missing, np.nan, values), COORDS)


@pytest.mark.parametrize(
    ("panel", "block_size", "expected"),
    [
        ({}, 8, True),
        ({"missing": 0.2}, 8, True),
        ({"n_times": 60}, 8, False),
        ({"noise": 0.3}, 8, False),
        ({}, None, False),
    ],
)
def test_it_is_only_for_a_long_record_on_a_fine_grid_in_blocks(panel, block_size, expected):
    design = Design(fine_grid(**panel), Options(block_size=block_size))
    assert choices.composite(design.options, len(design.values), design.exact, dense=False).value == expected


def test_it_is_the_mean_of_the_compact_and_the_scattered_blocks_likelihoods_and_counts_the_gaps_once():
    design = Design(fine_grid(12, 0.1, 0.1), Options(block_size=8))
    plain, position = random_position(design)
    plain.retune(design.parameters(plain.coordinates.unpack(position).variables))
    composite = Target(design, plain.coordinates, composite=True)
    composite.cells, (compact, scattered) = plain.cells, composite.partitions
    assert sorted(np.concatenate([block.sites for block in scattered])) == list(range(108))
    assert min(np.ptp(COORDS[block.sites], axis=0).max() for block in scattered) >= 7
    p, anomalies = plain.unpack(position)
    first, second = (
        replace(design.process, likelihood_blocks=blocks).log_likelihood(
            design.process.inputs(p), anomalies, design.last
        )
        for blocks in (compact, scattered)
    )
    assert composite(position)[0] - plain(position)[0] == pytest.approx((second - first) / 2)


@pytest.mark.slow
def test_it_gives_three_step_forecasts_of_the_training_times_the_variance_of_their_errors(monkeypatch):
    def log_ratio():
        panel = fine_grid(100)
        # The composite likelihood sets only the other parameters, so the mean stays at its optimum here.
        fit = hamst.fit(panel, method="laplace", draws=30, block_size=8, joint_mean=False, quiet=True, random_seed=1)
        laws = laws_of_fit(fit, panel, 10, 3, 10)
        errors = (laws.mean[:, 2] - panel.values[10:])[:, 2:]
        return np.log(laws.variance[:, 2, 2:].mean() / np.mean(errors**2))

    monkeypatch.setattr(choices, "MAX_DENSE_PARAMETERS", 0)
    composite = log_ratio()
    monkeypatch.setattr(choices, "TIMES_FOR_COMPOSITE", np.inf)
    assert abs(composite) < 0.15 < abs(log_ratio())


@pytest.mark.slow
def test_which_noise_is_the_broad_one_does_not_depend_on_the_start():
    path = Path(iris_sample_data.path) / "ostia_monthly.nc"
    with xr.open_dataset(path, engine="h5netcdf", decode_timedelta=False) as data:
        panel = hamst.read_panel(data["surface_temperature"][:40, 4:9, 290:295].load())
    # The usual start leads to a peak with a broad noise in the momentum, which holds 8% of a sampled posterior.
    for start in ({}, {"initvals": {"alpha": 0.3, "beta": -0.2, "length_y": 2.5, "length_x": 0.8}}):
        posterior = quick_fit(panel, season="year", method="laplace", draws=400, **start).idata["posterior"]
        assert (posterior["length_y"] > posterior["length_x"]).mean() > 0.7

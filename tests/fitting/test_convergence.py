"""The stopping rule: it lets perfect chains stop, and stuck ones not."""

import numpy as np
import pytest
import xarray as xr
from scipy.signal import lfilter

from hamst_pymc.fitting.checks.convergence import MAX_RHAT, Mixing, largest_rhat, rhat_limit


def perfect_chains(rng, count, memory=0.45):
    """Two chains of 600 draws (chain, draw, entry), whose effective sample size is about 450."""
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.normal(size=(2, 650, count)), axis=1)[:, 50:]


@pytest.mark.slow
def test_perfect_chains_seldom_pass_the_limit_for_many_entries_and_nearly_always_the_usual_one():
    rng = np.random.default_rng(0)
    largest = np.array([largest_rhat(perfect_chains(rng, 200)) for _ in range(100)])
    assert np.sum(largest > rhat_limit(200, 2)) <= 4  # one is expected
    assert np.mean(largest > MAX_RHAT) > 0.9


@pytest.mark.parametrize("name", ["mass", "alpha"])
def test_one_stuck_entry_is_caught(name):
    rng = np.random.default_rng(0)
    draws = {"mass": perfect_chains(rng, 200, 0.0), "alpha": perfect_chains(rng, 1, 0.0)}

    def problems():
        dims = "chain", "draw", "site"
        return Mixing(
            xr.Dataset({"mass": (dims, draws["mass"]), "alpha": (dims[:2], draws["alpha"][..., 0])})
        ).problems()

    assert not problems()
    draws[name][0, :, 0] += 0.7  # posterior sds
    assert problems()[0].startswith("R-hat") and name in problems()[0]

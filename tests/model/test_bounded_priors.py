"""Priors between two bounds."""

import numpy as np
import pytest
from scipy import stats

from hamst_pymc.model.priors.distributions import LogitNormal, TanhNormal, UpperLogitNormal


@pytest.mark.parametrize("prior", [LogitNormal(0.5, 17.0), TanhNormal(0.5, 17.0), UpperLogitNormal(0.5, 17.0)])
def test_the_density_is_finite_at_a_draw_that_rounds_to_a_bound(prior):
    low, middle, high = prior.log_density(np.linspace(prior.low, prior.high, 3))
    assert np.isfinite([low, high]).all()
    assert middle == pytest.approx(stats.norm(0.5, 17.0).logpdf(0.0) - np.log((prior.high - prior.low) / 4))

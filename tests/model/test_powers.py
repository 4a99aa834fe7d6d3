"""Transforms by any power, and the power that is learned."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from support import field_table, laplace_fit

import hamst_pymc as hamst
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options
from hamst_pymc.model.values.transforms import forward, log_slopes, normalised, power_of, restored

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")


def field(power, n_times=200, shift=0.0):
    panel = hamst.read_panel(field_table(range(n_times)), value="value")
    return replace(panel, values=restored(panel.values - 10 + shift, power))


@given(st.sampled_from([-1.0, -0.25, 0.0, 0.1, 0.5, 1.0, 2.0]), st.floats(1e-3, 1e3))
def test_a_transform_increases_is_undone_and_has_the_stated_slope(power, value):
    transform, values = normalised(power), value * np.array([1 - 1e-6, 1, 1 + 1e-6])
    low, _, high = forward(values, transform)
    np.testing.assert_allclose(restored(forward(values, transform), transform), values, rtol=1e-10)
    assert np.exp(log_slopes(values, transform)[1]) == pytest.approx((high - low) / (2e-6 * value), rel=1e-6)


@pytest.mark.parametrize(("power", "shift"), [(0.0, 0.0), (0.25, 3.5), (0.5, 3.5), (0.7, -0.3)])
def test_the_learned_power_is_the_one_that_made_the_data_in_any_unit(power, shift):
    panel = field(power, shift=shift)
    found = [
        power_of(Frame(replace(panel, values=unit * panel.values), Options(transform="learned")).options.transform)
        for unit in (1.0, 1000.0)
    ]
    assert found[0] == found[1] == pytest.approx(power, abs=0.11)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:Estimated shape parameter")
def test_compare_ranks_the_powers_and_a_learned_one_is_kept(tmp_path):
    panel = field(0.25, 100, 3.6)
    options = {"variant": "gp", "draws": 200}
    fits = {str(own): laplace_fit(panel, transform=own, **options) for own in ("log", "learned", 0.25, "sqrt", None)}
    assert set(hamst.compare(fits).index[:2]) == {"learned", "0.25"}
    fit = fits["learned"]
    assert (
        fit.choices.loc["transform", "value"] == pytest.approx(0.25, abs=0.06)
        and "^0." in fit.effects()["unit"].iloc[0]
    )
    fit.save(tmp_path / "fit.nc")
    assert hamst.load(tmp_path / "fit.nc").forecast(random_seed=1).equals(fit.forecast(random_seed=1))
    table = hamst.backtest(panel, {"gp": options}, transform="learned", method="laplace", cores=1, random_seed=1)
    assert table["coverage"].min() > 0.88


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-1.0, {"transform": 0.25}, "cannot take the value -1 of site s01 at 4"),
        (-1.0, {"transform": "learned"}, "cannot take the value -1 of site s01 at 4"),
        (0.0, {"transform": -1}, "cannot take the value 0 of site s01 at 4"),
        (1.0, {"transform": "cube"}, "is unknown"),
        (1.0, {"transform": True}, "is unknown"),
        (1.0, {"transform": np.nan}, "is unknown"),
        (1.0, {"transform": "learned", "formula": "offset(a)"}, "leaves unknown"),
    ],
)
def test_a_value_or_a_power_that_cannot_be_is_named(value, options, message):
    panel = field(0.0, 20)
    panel.values[4, 1] = value
    with pytest.raises(ValueError, match=message):
        hamst.fit(panel, **options)

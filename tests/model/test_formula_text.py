"""A formula's arithmetic, labels and categories, as people type them."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import PLAIN, field_table, laplace_fit

import hamst_pymc as hamst
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.mean.formula import parsed
from hamst_pymc.model.options import Options

TABLE = field_table(pd.date_range("2020-01-01", periods=30, freq="MS"), 6)
ARITHMETIC = st.recursive(
    st.sampled_from(["a", "b", "a", "b", "2.", "1e-3", ".5", "3.0", "1_0.0"]),
    lambda inner: st.one_of(
        st.tuples(inner, st.sampled_from(["+", " - ", "*", " / ", "**", " ** -"]), inner).map("".join),
        st.tuples(st.sampled_from(["({})", "-{}", "+{}", "log({})", "sqrt({})", "exp({})"]), inner).map(
            lambda pair: pair[0].format(pair[1])
        ),
    ),
    max_leaves=8,
)


def labels(table, formula):
    return Frame(hamst.read_panel(table, value="value"), Options(formula=formula)).mean.labels()["coefficient"]


def drawn(*levels):
    return np.random.default_rng(len(levels)).choice(levels, len(TABLE))


@settings(max_examples=300)
@given(ARITHMETIC)
def test_arithmetic_means_what_it_does_in_python_and_is_labelled_as_typed(text):
    text, columns = f"I(b + {text})", {"a": np.array([0.5, 1.5, -2.0]), "b": np.array([1.2, 0.3, 2.0])}
    (factor,) = parsed(text, ()).factors
    try:
        with np.errstate(all="ignore"):
            expected = eval(text, {"I": np.positive, "log": np.log, "sqrt": np.sqrt, "exp": np.exp, **columns})
    except (ZeroDivisionError, OverflowError):  # among Python's own numbers
        return
    assert factor.label == text
    if np.isrealobj(expected):
        usable = np.isfinite(expected)
        np.testing.assert_allclose(factor.values(columns)[usable], expected[usable], rtol=1e-12)


def test_any_name_can_be_computed_with():
    table = TABLE.rename(columns={"a": "yield", "b": "wind.µ"}).assign(**{"1 (m)": TABLE["a"] * TABLE["b"]})
    assert labels(table, "log(yield) + {wind.µ**2} + I(`1 (m)`**3)") == ["log(yield)", "{wind.µ**2}", "I(1 (m)**3)"]
    assert labels(TABLE, "log(a) + log( a ) * b") == ["log(a)", "b", "log(a) × b"]


def test_a_column_named_trend_is_not_taken_for_the_time():
    table = TABLE.assign(trend=TABLE["a"])
    with pytest.raises(ValueError, match="Write `trend` in backticks"):
        labels(table, "trend")
    assert labels(table, "`trend`") == ["trend"]


@pytest.mark.parametrize(
    ("levels", "expected"),
    [
        (drawn("None", "Light", "Heavy"), ["Light", "None"]),
        (drawn("<10", "10-20", ">20"), ["<10", ">20"]),
        (pd.Categorical(drawn("NA", "EU", "AS"), ["NA", "EU", "AS"]), ["EU", "AS"]),
        (pd.Categorical(drawn("low", "mid", "high"), ["low", "mid", "high"], ordered=True), ["mid", "high"]),
    ],
)
def test_levels_are_kept_as_they_are_and_in_their_declared_order(levels, expected):
    assert labels(TABLE.assign(kind=levels), "kind") == [f"kind: {level}" for level in expected]


@pytest.mark.parametrize("absent", [("trap", "rock"), ("line", "mud")])
def test_an_unseen_pair_of_levels_leaves_the_rest_of_an_interaction(absent):
    table = TABLE.assign(gear=drawn("line", "net", "trap"), bed=drawn("mud", "rock"))
    table.loc[table["gear"] == absent[0], "bed"] = ({"mud", "rock"} - {absent[1]}).pop()
    table["value"] += 3 * ((table["gear"] == "net") & (table["bed"] == "rock"))
    fit = laplace_fit(table, formula="gear * bed", **PLAIN)
    (effect,) = (row for name, row in fit.effects().iterrows() if "×" in name)
    assert effect.name == "gear: net × bed: rock" and abs(effect["mean"] - 3) < 4 * effect["sd"]
    with pytest.warns(UserWarning, match="this combination of gear and bed"):
        fit.forecast(1, covariates={"gear": absent[0], "bed": absent[1]}, draws=2)


def test_the_columns_of_the_time_are_covariates_that_a_forecast_knows():
    table = TABLE.assign(year=TABLE["time"].dt.year, month=TABLE["time"].dt.month).drop(columns="time")
    assert labels(table, "C(year)") == ["C(year): 2021", "C(year): 2022"]
    fit = laplace_fit(table.assign(value=table["value"] + 20 * (table["month"] == 8)), formula="C(month)", **PLAIN)
    july, august, september = fit.forecast(3, random_seed=1)["y"].mean(["chain", "draw", "site"])
    assert august - 15 > max(july, september)


def test_sizes_past_their_limits_are_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="the limit is 1,000"):
        labels(TABLE.assign(a=rng.integers(45, size=180), b=rng.integers(45, size=180)), "C(a) * C(b)")
    with pytest.raises(ValueError, match="from 1 to 200"):
        Options(season=12, harmonics=10**8)

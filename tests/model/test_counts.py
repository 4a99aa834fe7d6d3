"""Counts. Geweke's test of each family is with the sampler's tests."""

import warnings
from dataclasses import replace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats
from support import (
    assert_mean,
    field_table,
    interpreted,
    laplace_fit,
    pooled,
    quick_fit,
    random_position,
    simulated_panel,
    small_panel,
)

import hamst_pymc as hamst
from hamst_pymc.fitting.results import storage
from hamst_pymc.fitting.results.advice import advice_for
from hamst_pymc.model import choices
from hamst_pymc.model.design import Design
from hamst_pymc.model.families import FAMILIES as KINDS
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.options import Options
from hamst_pymc.numerics.kernels.evidence import weigh
from hamst_pymc.prediction.count_regression import Overdispersed, count_regression

FAMILIES = {
    "poisson": {"family": "poisson", "exposure": "size"},
    "negative_binomial": {"family": "negative_binomial", "exposure": "size"},
    "binomial": {"family": "binomial", "trials": "size"},
}
DISPERSION = {"dispersion": 4.0}
KNOWN = {"rho": 0.6, "variance": 0.8, "nugget": 0.2, "length": 0.7, "intercept": -1.0}


def in_family(family, counts, sizes, censored=False):
    counts, sizes, censored = (np.array(own, dtype=float) for own in np.broadcast_arrays(counts, sizes, censored))
    return KINDS[family](counts, np.where(censored, counts, np.nan), censored, sizes)


def scipys_law(family, sizes, z):
    if family == "binomial":
        return stats.binom(np.asarray(sizes, dtype=int), special.expit(z))
    return stats.poisson(sizes * np.exp(z)) if family == "poisson" else stats.nbinom(4, 4 / (4 + sizes * np.exp(z)))


def counted(panel, family, seed=0):
    """The wind multiplies the rate, or the odds, by exp(0.5)."""
    rng = np.random.default_rng(seed)
    sizes = np.tile(rng.integers(3, 30, len(panel.sites)), (len(panel.times), 1)).astype(float)
    z = 0.6 * (np.nan_to_num(panel.values, nan=10) - 10) - 1 + 0.5 * panel.covariates["wind"]
    values = np.where(np.isnan(panel.values), np.nan, in_family(family, 0, sizes).draw(z, DISPERSION, rng))
    return replace(panel, values=values, covariates={**panel.covariates, "size": sizes})


@pytest.mark.parametrize("family", FAMILIES)
@given(st.integers(0, 400), st.integers(0, 50), st.floats(-6, 4), st.floats(0.05, 1.5))
def test_a_counts_evidence_equals_a_fine_integral(family, count, failures, mean, sd):
    for own, censored in ((count, False), (count % 7, True)):
        size, white = own + failures + 1.0, np.linspace(-200, 200, 40_001)
        law = scipys_law(family, size, (mean + sd * white).clip(-30, 30))
        terms = special.logsumexp([law.logpmf(k) for k in range(own + 1)], axis=0) if censored else law.logpmf(own)
        total, weights = special.logsumexp(terms := terms + stats.norm.logpdf(white)), special.softmax(terms)
        expected = total + np.log(0.01), weights @ white, 1 - weights @ white**2 + (weights @ white) ** 2
        found = weigh(in_family(family, [own], size, censored).evidence(DISPERSION, 2.0)[0], mean / 2, sd / 2)
        np.testing.assert_allclose(found, expected, atol=0.03 if censored else 0.005)


@pytest.mark.parametrize("family", FAMILIES)
@given(st.integers(0, 12), st.floats(-3, 1))
def test_the_likelihood_is_scipys_and_has_the_stated_slope_and_weight(family, count, z):
    counts, field = in_family(family, count, 15, [False, True]), np.full(2, z)
    law = scipys_law(family, 15, z)
    below, here, above = (counts.log_likelihood(field + step, DISPERSION) for step in (-1e-3, 0, 1e-3))
    np.testing.assert_allclose(here, [law.logpmf(count), law.logcdf(count)], atol=1e-9)
    expected = (above - below) / 2e-3, (2 * here - above - below) / 1e-6
    np.testing.assert_allclose(counts.slope_and_weight(field, DISPERSION), expected, atol=1e-4)


@pytest.mark.parametrize("options", [{"drift": True}, {"variant": "gp"}, {"block_size": 2, "tails": True}], ids=str)
@pytest.mark.parametrize("family", FAMILIES)
def test_the_gradient_and_the_map_to_the_cells(family, options):
    design = Design(counted(small_panel().isel(time=slice(16)), family), Options(**FAMILIES[family], **options))
    (target, tuned), excess = random_position(design), []
    size, rng = target.coordinates.size, np.random.default_rng(0)
    for position in tuned + 0.3 * rng.normal(size=(2, target.size)):
        move = 1e-6 * rng.normal(size=target.size)
        change = (target(position + move)[0] - target(position - move)[0]) / 2
        assert target(position)[1] @ move == pytest.approx(change, rel=1e-5)
        p, anomalies = target.unpack(position)
        np.testing.assert_allclose(target.with_gaps(position[:size], p, anomalies), position, atol=1e-7)
        moved = [
            (target.evaluate(position + unit).anomalies - anomalies)[design.gaps] for unit in np.eye(target.size)[size:]
        ]
        excess.append(np.linalg.slogdet(moved)[1] - target.cells.filled(design.process.inputs(p), position[size:])[1])
    assert excess[0] == pytest.approx(excess[1], abs=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_the_likelihood_and_the_rates_are_those_of_importance_sampling_from_a_dense_gaussian(family):
    panel = counted(simulated_panel(2, 4), family)
    options = {"variant": "gp", "standardize": False, "site_effects": False, **FAMILIES[family]}
    options["priors"] = KNOWN | dict.fromkeys(KINDS[family].parameters, 4.0)
    fit = quick_fit(panel, draws=500, **options)
    apart = np.linalg.norm(panel.coords[:, None] - panel.coords, axis=-1) / fit.idata.attrs["distance_unit"]
    covariance = np.kron(0.6 ** np.abs(np.subtract.outer(range(4), range(4))), 0.8 * np.exp(-apart / 0.7))
    z = np.random.default_rng(0).multivariate_normal(np.full(8, -1.0), covariance + 0.2 * np.eye(8), 300_000)
    counts, sizes = panel.values.ravel(), panel.covariates["size"].ravel()
    rates = special.expit(z) if family == "binomial" else np.exp(z)
    law = scipys_law(family, sizes, z)
    weights = np.exp(law.logpmf(counts).sum(axis=1))
    error = weights.std() / weights.mean() / np.sqrt(len(z))
    assert fit.idata["log_likelihood"]["y"].sum("time").mean() == pytest.approx(
        np.log(weights.mean()), abs=4 * error + 0.02
    )
    drawn = pooled(fit.impute(random_seed=1)["rate"]).reshape(-1, 8)
    errors = drawn.std(axis=0) * np.hypot(error, 1 / np.sqrt(len(drawn) / 3))
    assert np.all(np.abs(drawn.mean(axis=0) - weights @ rates / weights.sum()) < 4 * errors)
    with interpreted():
        point = fit.model.initial_point() | {"y_unobserved": z[0]}
        assert fit.model.compile_logp([fit.model["counts"]])(point) == pytest.approx(np.log(weights[0]))


@pytest.mark.slow
@pytest.mark.parametrize("family", FAMILIES)
def test_a_fit_finds_the_effect_and_everything_after_it_gives_whole_numbers(family, tmp_path):
    whole = counted(simulated_panel(7, 64), family)
    whole.values[20:30, 2] = np.nan
    fit = quick_fit(whole.isel(time=slice(60)), covariates="wind", method="laplace", draws=100, **FAMILIES[family])
    wind = fit.effects().loc["wind"]
    assert abs(wind["mean"] - 0.5) < 3.5 * wind["sd"] < 0.2 and wind["unit"].startswith("log ") and not fit.advice
    assert 0.85 < fit.residuals().std() < 1.15 and "own data badly" not in " ".join(fit.problems)
    fit.update(whole, draws=30, random_seed=1).save(tmp_path / "fit.nc")
    later = hamst.Fit(*storage.read(tmp_path / "fit.nc"))
    place = {"x": [0.5], "y": [0.5], "size": [20], "wind": [0.0], "time": [63]}
    for drawn, sizes in (
        (later.forecast(2, covariates={"wind": 0.0}, random_seed=1), whole.covariates["size"][0]),
        (later.predict(pd.DataFrame(place), random_seed=1), 20),
        (later.replicate(random_seed=1), whole.covariates["size"]),
    ):
        assert (drawn["y"] % 1 == 0).all() and drawn["y"].min() >= 0
        assert_mean((pooled(drawn["y"]) - sizes * pooled(drawn["rate"])).ravel(), 0.0)
    filled = later.impute(random_seed=1)["y"]
    assert np.all((filled == whole.values).to_numpy()[..., np.isfinite(whole.values)]) and filled[..., 25, 2].std() > 0
    assert later.idata["new_log_likelihood"]["y"].max() < 0 > fit.one_step(draws=5)["log_likelihood"]["y"].max()
    hamst.plots.residuals(fit)
    plt.close("all")


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")
@pytest.mark.parametrize("family", FAMILIES)
def test_a_backtest_scores_probabilities_beside_a_regression(family):
    panel, settings = counted(simulated_panel(7, 80), family), {"method": "laplace", "draws": 40, "cores": 1}
    table = hamst.backtest(
        panel, {"ours": {}}, horizons=(1, 2), held_out_sites=["s02"], covariates="wind", random_seed=1, **settings,
        **FAMILIES[family],
    )  # fmt: skip
    assert table["log_score"].between(-4, -1).all() and table["coverage"].min() > 0.85
    rival = table[table["model"].str.endswith("binomial regression")].iloc[0]
    assert rival["log_score_diff"] < 0


def test_probabilities_are_not_ranked_against_densities():
    panel = counted(simulated_panel(), "poisson")
    fits = {name: quick_fit(panel, method="laplace", variant="gp", family=name) for name in ("gaussian", "poisson")}
    assert "family='poisson'" in fits["gaussian"].advice[0]
    with pytest.raises(ValueError, match="cannot be ranked"):
        hamst.compare(fits)
    with pytest.raises(ValueError, match="cannot be ranked against a density"):
        hamst.backtest(panel, {"counts": {"family": "poisson"}, "roots": {"transform": "sqrt"}})


@pytest.mark.parametrize("family", FAMILIES)
def test_the_reference_regression_has_scipys_law_and_finds_its_truth(family):
    rng, sizes = np.random.default_rng(0), np.full((1000, 4), 12.0)
    z = 0.7 * (feature := rng.normal(size=sizes.shape)) - 1
    values = Overdispersed(in_family(family, 0, sizes).overdispersed(), z, 5.0).draw(1, rng)[0]
    found = count_regression(in_family(family, values, sizes), [feature], sizes > 0, True)
    assert np.abs(found.z - z).mean() < 0.05 and found.concentration == pytest.approx(5, rel=0.15)
    total, share = found.concentration, special.expit(found.z)
    negative = stats.nbinom(total, total / (total + 12 * np.exp(found.z)))
    law = negative if family != "binomial" else stats.betabinom(12, total * share, total * (1 - share))
    np.testing.assert_allclose(found.log_chances(), law.logpmf(values), atol=1e-9)


@pytest.mark.parametrize(
    ("value", "options", "message"),
    [
        (-1, FAMILIES["poisson"], "Site s01 at 4 has the value -1, which is no count"),
        (2.5, FAMILIES["binomial"], "Site s01 at 4 has the value 2.5"),
        (31, FAMILIES["binomial"], "Site s01 at 4 has 31 successes in"),
        (1, {"family": "binomial"}, "Name the column of trials"),
        (1, {"family": "poisson", "exposure": "wind"}, "with exposure -"),
        (1, {"family": "poisson", "exposure": "people"}, "no numeric covariate 'people'"),
        (1, {"exposure": "size"}, "belongs to family='poisson'"),
        (1, {"family": "poisson", "transform": "log"}, "Leave out transform="),
        (1, {"family": "poisson", "censored_below": 0}, "Leave out censored_below="),
        (1, {"family": "poisson", "error": 1.0}, "belongs to family='gaussian'"),
        (1, {"family": "gamma"}, "is unknown"),
    ],
)
def test_an_impossible_count_or_option_is_named(value, options, message):
    panel = counted(simulated_panel(), "binomial")
    panel.values[4, 1] = value
    with pytest.raises(ValueError, match=message):
        hamst.fit(panel, **options)


@pytest.mark.parametrize(("asked", "resolved"), [(None, "regional"), (True, True)])
def test_the_drift_of_counts_is_regional_unless_asked_for(asked, resolved):
    assert choices.for_size(Options(family="poisson", drift=asked), choices.Size(500, 8)).drift == resolved


def overdispersed(size, n_times=60, seed=0):
    """Counts with a mean of about 48, whose field has an sd of 0.4."""
    panel = hamst.read_panel(field_table(range(n_times), 10), value="value")
    means = np.exp(3.8 + 0.4 * (panel.values - 10))
    rng = np.random.default_rng(seed)
    counts = rng.poisson(means) if size is None else rng.negative_binomial(size, size / (size + means))
    return replace(panel, values=1.0 * counts)


@pytest.mark.slow
@pytest.mark.parametrize("size", [0.2, 1.0, 10.0])
def test_a_negative_binomial_finds_its_dispersion_and_forecasts_the_right_mean(size):
    fit = laplace_fit(overdispersed(size), family="negative_binomial", draws=200)
    found = fit.effects().loc["dispersion"]
    assert abs(found["mean"] - size) < 3.5 * found["sd"] and found["lower"] > size / 2
    assert fit.forecast(8, random_seed=1)["y"].mean() == pytest.approx(48, rel=0.35)
    assert not any("simulates" in problem or "own data" in problem for problem in fit.problems)


@pytest.mark.parametrize(("size", "advised"), [(0.2, True), (1.0, True), (None, False)])
def test_a_poisson_model_that_needs_the_negative_binomial_says_so(size, advised):
    panel = overdispersed(size)
    assert any("negative_binomial" in own for own in advice_for(Frame(panel, Options(family="poisson")))) == advised
    assert not advice_for(Frame(panel, Options(family="negative_binomial")))


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_a_fit_says_that_it_cannot_cope_with_structural_zeros(family):
    panel = overdispersed(10.0)
    panel.values[np.random.default_rng(1).random(panel.values.shape) < 0.5] = 0.0
    assert any("simulates" in problem for problem in laplace_fit(panel, family=family).problems)


@pytest.mark.slow
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
def test_counts_that_were_published_as_under_five_are_censored(family, tmp_path):
    table = field_table(range(64))
    counts = np.random.default_rng(0).poisson(np.exp(1.5 + 0.5 * (table["value"] - 10)))
    panel = hamst.read_panel(table.assign(value=np.where(counts < 5, "<5", counts)), value="value")
    fit = laplace_fit(panel.isel(time=slice(60)), family=family, draws=200)
    assert not any("simulates" in problem or "own data" in problem for problem in fit.problems)
    assert 0.85 < fit.residuals().std() < 1.15
    fit.update(panel, draws=50, random_seed=1).save(tmp_path / "fit.nc")
    filled = pooled(hamst.load(tmp_path / "fit.nc").impute(random_seed=1)["y"])[:, panel.censored]
    assert filled.max() == 4 and filled.mean() == pytest.approx(counts[counts < 5].mean(), abs=0.25)
    options = {"family": family, "method": "laplace", "draws": 40, "cores": 1, "held_out_sites": ["s01"]}
    with warnings.catch_warnings(action="ignore", category=hamst.ConvergenceWarning):
        scores = hamst.backtest(panel, {"ours": {"variant": "gp"}}, random_seed=1, **options)
    assert scores["log_score"].between(-2.5, -1).all() and scores["coverage"].min() > 0.88
    quick_fit(hamst.build_model(panel.isel(time=slice(12)), family=family, variant="gp"), method="laplace")


@pytest.mark.parametrize(("text", "most"), [("<5", 4), ("<=5", 5), ("≤5", 5), (">50", None), ("<0", None)])
def test_the_most_that_a_censored_count_can_be(text, most):
    table = field_table(range(12)).round({"value": 0}).astype({"value": object})
    table.loc[33, "value"] = text
    panel = hamst.read_panel(table, value="value")
    if most is None:
        with pytest.raises(ValueError, match="Site s01 at 4 has a count that is censored"):
            hamst.fit(panel, family="poisson")
    else:
        assert Frame(panel, Options(family="poisson")).family.limits[4, 1] == most

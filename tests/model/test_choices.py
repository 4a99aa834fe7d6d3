"""The rules that choose the model and the method are shown, saved and overridden."""

import inspect

import pytest
from support import field_table, laplace_fit

import hamst_pymc as hamst
from hamst_pymc.model import choices
from hamst_pymc.model.options import Options, model_keywords

pytestmark = pytest.mark.filterwarnings("ignore::hamst_pymc.ConvergenceWarning")


@pytest.mark.parametrize(
    ("name", "before", "after", "values"),
    [
        ("drift", (47, 8), (48, 8), (False, "regional")),
        ("drift", (119, 8), (120, 8), ("regional", True)),
        ("deformation", (999, 8), (1000, 8), (False, True)),
        ("block_size", (50, 100), (50, 101), (None, 16)),
        ("prediction_block_size", (50, 100), (50, 101), (None, 16)),
        ("transport_sources", (50, 150), (50, 151), (150, 48)),
        ("sample_site_geometry", (50, 200), (50, 201), (True, False)),
        ("nested_basis", (50, 1000), (50, 1001), (False, True)),
    ],
)
def test_a_rule_acts_where_the_manual_says(name, before, after, values):
    assert tuple(getattr(choices.for_size(Options(), choices.Size(*size)), name) for size in (before, after)) == values


@pytest.mark.parametrize("options", [{"potential": "none"}, {"family": "poisson"}, {"variant": "gp"}])
def test_with_no_potential_the_likelihood_is_exact_up_to_300_sites(options):
    chosen = [choices.for_size(Options(**options), choices.Size(50, n_sites)) for n_sites in (300, 301)]
    assert [own.block_size for own in chosen] == [None, 16]
    assert choices.for_size(Options(block_size=None, **options), choices.Size(50, 300)).prediction_block_size is None


@pytest.mark.slow
def test_choices_are_shown_and_saved_whatever_the_rules_become(tmp_path, monkeypatch):
    fit = laplace_fit(field_table(range(50), 6), tails=False)
    assert fit.choices.loc["drift", "value"] == "regional" and "120 times" in fit.choices.loc["drift", "reason"]
    assert fit.choices.loc["tails"].tolist() == [False, choices.GIVEN]
    assert set(fit.choices.index) <= {*model_keywords(), *inspect.signature(hamst.fit).parameters}
    fit.save(tmp_path / "fit.nc")
    for name in ("MAX_EXACT_SITES", "MAX_SITES_AS_SOURCES", "MAX_PATTERNS", "MAX_SITES_TO_SAMPLE_GEOMETRY"):
        monkeypatch.setattr(choices, name, 1)
    loaded = hamst.load(tmp_path / "fit.nc")
    assert loaded.choices.equals(fit.choices)
    assert loaded.forecast(random_seed=1).equals(fit.forecast(random_seed=1))


def test_each_choice_can_be_overridden():
    given = {"n_patterns": 1, "transport_sources": 4, "sample_site_geometry": False, "nested_basis": True}
    given |= {"block_size": 4, "fine_grid": True, "dense_curvature": False, "composite": True}
    fit = laplace_fit(field_table(range(30), 9), **given)
    assert fit.choices.loc[list(given), "value"].to_dict() == given
    posterior = fit.idata["posterior"]
    assert posterior["pattern_memory"].shape[2:] == (1,) and "site_range" not in posterior
    with pytest.raises(ValueError, match="sites in blocks"):
        laplace_fit(field_table(range(30), 9), composite=True)

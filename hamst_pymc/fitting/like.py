"""Fitting with the options of an earlier fit, or with the parts of the default model."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from hamst_pymc.data.variables import Data
from hamst_pymc.fitting.results.fit import Fit, design_of_fit
from hamst_pymc.model.joint_design import design_for
from hamst_pymc.model.options import BLOCK_SIZES, METHOD_OPTIONS, SHARED_OPTIONS, SWITCHES, model_keywords
from hamst_pymc.model.variable_options import as_keywords, options_for
from hamst_pymc.runtime.types import Keywords

DEFAULT = "default"
GP_LIKE_DEFAULT: Keywords = {"variant": "gp", "like": DEFAULT}
# The GP has no mass and no potential, and its parameters are others. The rest depend on its own size and method.
_NOT_SHARED = ("variant", "mass", "c", "potential", "potential_kernel", "regional_noise", "priors", *METHOD_OPTIONS)
SHARED_WITH_GP = tuple(name for name in model_keywords() if name not in _NOT_SHARED)
# These follow from the others and from the panel, so they are chosen afresh unless the user gave them.
_BY_SIZE = (
    *BLOCK_SIZES,
    "transport_sources",
    "n_patterns",
    "sample_site_geometry",
    "nested_basis",
    "fine_grid",
    "linked_effects",
)


@contextmanager
def options_like(fit: Fit, names: Iterable[str]) -> Iterator[Keywords]:
    """Provide the named options of a ``fit`` as keywords. If it has a modeller's own mean, their model is open."""
    design = design_of_fit(fit)
    options = design.options
    afresh = {name for name in _BY_SIZE if name in (options if name in SHARED_OPTIONS else options.each[0]).reasons}
    keywords = as_keywords(options, [name for name in names if name not in afresh])
    if not options.own_means:
        yield keywords
        return
    means = {own.variable: own.own_mean.function for own in options.each if own.own_mean}
    with design.additions.model if design.additions else fit.model:
        yield keywords | {"mean": means if options.by_variable else options.own_means[0].function}


def with_parts_of_default(data: Data, keywords: Keywords) -> Keywords:
    """Add to a model's ``keywords`` the parts that the default model would have for these ``data``."""
    shared = {name: value for name, value in keywords.items() if name in SHARED_WITH_GP}
    default = design_for(data, options_for(data, shared))
    return keywords | as_keywords(default.options, [*SWITCHES, "smoothness"])

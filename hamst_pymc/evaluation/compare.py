"""Comparing fits with ArviZ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from hamst_pymc.data.panel import Panel
from hamst_pymc.fitting.results.fit import Fit, design_of_fit
from hamst_pymc.model.values.censoring import as_censored, transformed_limits


def _difference(first: Panel, second: Panel) -> str | None:
    if not first.times.equals(second.times):
        return "times"
    if not first.sites.equals(second.sites):
        return "sites"
    limits = [transformed_limits(panel, None) for panel in (first, second) if panel.censored.any()]
    if len(limits) == 1 or (limits and not np.array_equal(limits[0], limits[1], equal_nan=True)):
        return "censored cells (see censored_below=)"
    return None if np.array_equal(first.values, second.values, equal_nan=True) else "values or gaps"


def require_terms_by_time(fit: Fit, name: str) -> None:
    """Raise unless ``fit`` has its own log likelihood, with a term for each time."""
    terms = fit.idata.children.get("log_likelihood")
    if terms is None:
        cause = "has no log likelihood, as after an interrupt"
    elif list(terms.data_vars) != ["y"] or terms["y"].dims != ("chain", "draw", "time"):
        cause = "has lost the log likelihood of each time, as after pm.compute_log_likelihood"
    else:
        return
    raise ValueError(f"The fit {name} {cause}. Call its method compute_log_likelihood() to restore it.")


def compare(fits: Mapping[str, Fit], **keywords: Any) -> pd.DataFrame:
    """Rank fits of one panel by the expected log density of each time given the times before it.

    Parameters
    ----------
    fits : dict of Fit
        They may differ in model, mean and transform.
    **keywords
        For ``az.compare``.

    Returns
    -------
    pandas.DataFrame
        ArviZ's table, with the best fit first.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ValueError("Give two or more fits by name, such as {'hamst': fit, 'gp': gp}.")
    designs = {name: design_of_fit(fit).before_updates() for name, fit in fits.items()}
    if len({design.counts is None for design in designs.values()}) > 1:
        raise ValueError(
            "A fit with a family scores probabilities, and one without scores densities, so they cannot be ranked. "
            "Give all the fits a family, or compare their predictions by CRPS."
        )
    (first, panel), *others = ((name, as_censored(d.panel, d.options.limits)) for name, d in designs.items())
    for name, other in others:
        if what := _difference(panel, other):
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data: their {what} differ. Fit one panel."
            )
    for name, fit in fits.items():
        require_terms_by_time(fit, repr(name))
    import arviz_stats

    return arviz_stats.compare({name: fit.idata for name, fit in fits.items()}, **keywords)

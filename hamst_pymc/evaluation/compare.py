"""Comparing fits with ArviZ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.notes import listed
from hamst_pymc.evaluation.log_likelihood import SCORED
from hamst_pymc.fitting.results.fit import Fit, design_of_fit
from hamst_pymc.fitting.results.groups import scored_values
from hamst_pymc.runtime.quiet import log

_LATENT = ("shock", "drift_terms")  # given these, a time's term has seen that time's own data


def _is_pymcs(terms: xr.DataTree) -> bool:
    return "created_at" in terms.attrs


def require_terms_by_time(fit: Fit, name: str) -> None:
    """Raise unless ``fit`` has its own log likelihood, with a term for each time."""
    terms = fit.idata.children.get("log_likelihood")
    if terms is None:
        cause = "has no log likelihood, as after an interrupt"
    elif len(terms.data_vars) != 1 or next(iter(terms.data_vars.values())).ndim != 3 or _is_pymcs(terms):
        cause = "has lost the log likelihood of each time in your units, as after pm.compute_log_likelihood"
    else:
        return
    raise ValueError(f"The fit {name} {cause}. Call its method compute_log_likelihood() to restore it.")


def _scored(entry: Fit | xr.DataTree, name: str) -> xr.DataArray:
    """Return the values (time, site) that an entry's log likelihood scores, or raise if its terms do not compare."""
    if not isinstance(entry, xr.DataTree):
        design = design_of_fit(entry)
        require_terms_by_time(entry, name)
        return scored_values(design.before_updates())
    remedy = "Call hamst.compute_log_likelihood(idata, model=model)."
    terms = entry.children.get("log_likelihood")
    if terms is None:
        raise ValueError(f"{name} has no log likelihood. {remedy}")
    if len(terms.data_vars) != 1:
        raise ValueError(f"{name} has the log likelihoods of {listed(terms.data_vars)}. Keep that of one process.")
    (variable,) = map(str, terms.data_vars)
    if SCORED in entry.children and not _is_pymcs(terms):
        return entry[SCORED].to_dataset()[variable]
    observed = entry["observed_data"].to_dataset().get(variable) if "observed_data" in entry.children else None
    has_latents = any(str(own).endswith(_LATENT) for own in entry["posterior"].data_vars)
    if observed is None or observed.ndim != 2 or terms[variable].ndim != 3 or (has_latents and _is_pymcs(terms)):
        raise ValueError(f"The log likelihood of {name} is not that of each time given the earlier ones. {remedy}")
    return observed


def _difference(first: xr.DataArray, second: xr.DataArray, labelled: bool) -> str | None:
    for axis, what in enumerate(("times", "sites")):
        labels = [own[own.dims[axis]].to_numpy() for own in (first, second)]
        if len(labels[0]) != len(labels[1]) or (labelled and not np.array_equal(labels[0], labels[1])):
            return what
    if first.attrs.get("censored") != second.attrs.get("censored"):
        return "censored cells (see censored_below=)"
    return None if np.array_equal(first, second, equal_nan=True) else "values or gaps"


def compare(fits: Mapping[str, Fit | xr.DataTree], **keywords: Any) -> pd.DataFrame:
    """Rank fits of one panel by the expected log density of each time given the times before it.

    Parameters
    ----------
    fits : dict of Fit or xarray.DataTree
        They may differ in model, mean and transform. A DataTree is the posterior of your own model, after
        `compute_log_likelihood`.
    **keywords
        For ``az.compare``.

    Returns
    -------
    pandas.DataFrame
        ArviZ's table, with the best fit first. If some draws are approximate, ``attrs["note"]`` says so, as does
        the log.
    """
    if not isinstance(fits, Mapping) or len(fits) < 2:
        raise ValueError("Give two or more fits by name, such as {'hamst': fit, 'gp': gp}.")
    data = {name: _scored(entry, repr(name)) for name, entry in fits.items()}
    if len({values.attrs.get("counts", 0) for values in data.values()}) > 1:
        raise ValueError(
            "A fit with a family scores probabilities, and one without scores densities, so they cannot be ranked. "
            "Give all the fits a family, or compare their predictions by CRPS."
        )
    first, *others = data
    for name in others:
        if what := _difference(data[first], data[name], all(isinstance(fits[own], Fit) for own in (first, name))):
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data: their {what} differ. Fit one panel."
            )
    import arviz_stats

    trees = {name: entry.idata if isinstance(entry, Fit) else entry for name, entry in fits.items()}
    table = arviz_stats.compare(trees, **keywords)
    if approximate := [name for name, tree in trees.items() if tree.attrs.get("method") == "laplace"]:
        table.attrs["note"] = (
            f"The draws of {listed(approximate)} are approximate, by Laplace's method, which tends to lower a score. "
            "If the ranking is close, fit again with method='sample'."
        )
        log.warning(table.attrs["note"])
    return table

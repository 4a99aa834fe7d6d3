"""Comparing fits with ArviZ."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.notes import listed
from hamst_pymc.evaluation.log_likelihood import SCORED
from hamst_pymc.fitting.results.fit import Fit, design_of_fit
from hamst_pymc.fitting.results.groups import scored_values
from hamst_pymc.runtime.quiet import log

type Entry = Fit | xr.DataTree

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


def _scored(entry: Fit | xr.DataTree, name: str) -> list[xr.DataArray]:
    """Return each variable's values (time, site) that an entry scores, or raise if its terms do not compare."""
    if not isinstance(entry, xr.DataTree):
        design = design_of_fit(entry)
        require_terms_by_time(entry, name)
        return [scored_values(member.design) for member in design.before_updates().members]
    remedy = "Call hamst.compute_log_likelihood(idata, model=model)."
    terms = entry.children.get("log_likelihood")
    if terms is None:
        raise ValueError(f"{name} has no log likelihood. {remedy}")
    if len(terms.data_vars) != 1:
        raise ValueError(f"{name} has the log likelihoods of {listed(terms.data_vars)}. Keep that of one process.")
    (variable,) = map(str, terms.data_vars)
    if SCORED in entry.children and not _is_pymcs(terms):
        scored = entry[SCORED].to_dataset()
        return [scored[own] for own in map(str, scored.data_vars) if own == variable or own.endswith(f"::{variable}")]
    observed = entry["observed_data"].to_dataset().get(variable) if "observed_data" in entry.children else None
    has_latents = any(str(own).endswith(_LATENT) for own in entry["posterior"].data_vars)
    if observed is None or observed.ndim != 2 or terms[variable].ndim != 3 or (has_latents and _is_pymcs(terms)):
        raise ValueError(f"The log likelihood of {name} is not that of each time given the earlier ones. {remedy}")
    return [observed]


def _difference(first: xr.DataArray, second: xr.DataArray, labelled: bool) -> str | None:
    for axis, what in enumerate(("times", "sites")):
        labels = [own[own.dims[axis]].to_numpy() for own in (first, second)]
        if len(labels[0]) != len(labels[1]) or (labelled and not np.array_equal(labels[0], labels[1])):
            return what
    if first.attrs.get("censored") != second.attrs.get("censored"):
        return "censored cells (see censored_below=)"
    return None if np.array_equal(first, second, equal_nan=True) else "values or gaps"


def _listed(entry: Any) -> list[Entry]:
    if isinstance(entry, Mapping) and not isinstance(entry, xr.DataTree):
        return list(entry.values())
    return list(entry) if isinstance(entry, list | tuple) else [entry]


def _by_time(values: xr.DataArray) -> tuple[Any, ...]:
    """Describe one variable's ``values`` (time, site) whatever its sites' names and order, or its empty cells."""
    rows = [np.sort(row[~np.isnan(row)]).tobytes() for row in values.to_numpy()]
    return values.attrs.get("counts", 0), "censored" in values.attrs, [row for row in rows if row]


def _require_same_data(data: dict[str, list[xr.DataArray]], labelled: set[str]) -> None:
    """Raise unless all entries score the same ``data``. Those that are ``labelled`` must have the same labels too."""
    first, *others = data
    for name in others:
        if len(data[name]) != len(data[first]):
            raise ValueError(
                f"{first!r} and {name!r} score different numbers of variables. Beside a joint fit, give the "
                "separate fits together, as in {'joint': fit, 'separate': [first, second]}."
            )
        if len({sum(values.attrs.get("counts", 0) for values in data[own]) for own in (first, name)}) > 1:
            raise ValueError(
                "A fit with a family scores probabilities, and one without scores densities, so they cannot be ranked. "
                "Give all the fits a family, or compare their predictions by CRPS."
            )
        if len(data[name]) == 1:
            what = _difference(data[first][0], data[name][0], {first, name} <= labelled)
        else:
            what = None if sorted(map(_by_time, data[first])) == sorted(map(_by_time, data[name])) else "values or gaps"
        if what:
            raise ValueError(
                f"{first!r} and {name!r} were fitted to different data: their {what} differ. Fit one panel."
            )


def _together(trees: list[xr.DataTree]) -> xr.DataTree:
    """Join the draws of separate fits, which are independent, and add up their log likelihoods at each time."""
    if len(trees) == 1:
        return trees[0]
    terms = [next(iter(tree["log_likelihood"].data_vars.values())) for tree in trees]
    count = min(own.sizes["chain"] * own.sizes["draw"] for own in terms)
    columns = []
    for own in terms:
        draws = own.to_numpy().reshape(-1, own.shape[2])
        columns.append(
            pd.DataFrame(
                draws[np.linspace(0, len(draws) - 1, count).round().astype(int)].T, own[own.dims[2]].to_numpy()
            )
        )
    total = pd.concat(columns).groupby(level=0).sum()
    dims = ("chain", "draw", "time")
    summed = xr.Dataset(
        {"y": (dims, total.to_numpy().T[None])}, {"chain": [0], "draw": np.arange(count), "time": total.index}
    )
    # ArviZ takes the draws' efficiency from a posterior.
    tree = xr.DataTree.from_dict({"log_likelihood": summed, "posterior": summed.sum("time")})
    tree.attrs["method"] = "laplace" if any(own.attrs.get("method") == "laplace" for own in trees) else "sample"
    return tree


def compare(fits: Mapping[str, Entry | Sequence[Entry] | Mapping[str, Entry]], **keywords: Any) -> pd.DataFrame:
    """Rank fits of one panel by the expected log density of each time given the times before it.

    Parameters
    ----------
    fits : dict of Fit or xarray.DataTree
        They may differ in model, mean and transform. A DataTree is the posterior of your own model, after
        `compute_log_likelihood`. Beside a fit of several variables, an entry may be a list or a dict of separate fits,
        which together have the same variables.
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
    entries = {name: _listed(entry) for name, entry in fits.items()}
    data = {name: [values for entry in own for values in _scored(entry, repr(name))] for name, own in entries.items()}
    _require_same_data(data, {name for name, own in entries.items() if all(isinstance(entry, Fit) for entry in own)})
    import arviz_stats

    trees = {
        name: _together([entry.idata if isinstance(entry, Fit) else entry for entry in own])
        for name, own in entries.items()
    }
    table = arviz_stats.compare(trees, **keywords)
    if approximate := [name for name, tree in trees.items() if tree.attrs.get("method") == "laplace"]:
        table.attrs["note"] = (
            f"The draws of {listed(approximate)} are approximate, by Laplace's method, which tends to lower a score. "
            "If the ranking is close, fit again with method='sample'."
        )
        log.warning(table.attrs["note"])
    return table

"""A fit's main parameters, and what it says of itself when it is printed."""

from html import escape

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.data.notes import listed
from hamst_pymc.data.panel import has_data
from hamst_pymc.fitting.checks.approximation import ROUGH
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.design import Design
from hamst_pymc.model.draws import in_model_names
from hamst_pymc.model.names import is_added, unqualified

_START = ("sigma2_y0", "sigma2_x0", "eta_y0", "eta_x0")
_MOST_ENTRIES = 12


def added_names(posterior: xr.Dataset) -> list[str]:
    """List a modeller's own variables, but for the long ones."""
    added = [str(name) for name, draws in posterior.items() if is_added(str(name)) and "constant" not in draws.attrs]
    return [name for name in added if posterior[name][0, 0].size <= _MOST_ENTRIES]


def main_names(design: BaseDesign, posterior: xr.Dataset) -> list[str]:
    """List the variables that are worth a row of a table: none that has an entry for each site or time."""
    shared = {"ridge", *(name for name in design.unknowns.shared if unqualified(name) != "sigma2")}  # see the shares
    labelled = design.unknowns.coords.keys() - {member.names.dim("feature") for member in design.members}
    hidden = {*_START, *(() if design.options.variant == "paper" else shared)}
    names = [
        str(name)
        for name, variable in posterior.data_vars.items()
        if set(variable.dims[2:]) <= labelled and name not in hidden
    ]
    names = [name for name in names if not is_added(name)]
    names += added_names(posterior)
    return sorted(names, key=lambda name: (unqualified(name) not in ("alpha", "beta", "rho"), name.endswith("_sd")))


def summary_table(design: BaseDesign, posterior: xr.Dataset, sampled: bool) -> pd.DataFrame:
    """Summarise the main variables, with their diagnostics if they were ``sampled`` by several chains."""
    import arviz_stats

    kind = "all" if sampled and posterior.sizes["chain"] > 1 else "stats"
    main = in_model_names(design, posterior[main_names(design, posterior)])
    table = arviz_stats.summary(main, kind=kind, ci_prob=0.95, round_to="none")
    shown = [name for name in table.columns if not name.startswith(("mcse", "ess_tail"))]
    return pd.DataFrame(table[shown]).astype(float).round(3).round({"ess_bulk": 0})


def data_notes(design: BaseDesign) -> list[str]:
    """Say which readings were set aside, and which covariates were guessed."""
    return [member.says(note) for member in design.members for note in _own_notes(member.design)]


def _own_notes(design: Design) -> list[str]:
    notes = []
    covariates = design.mean.covariates
    copies = np.flatnonzero((design.originals >= 0) & (design.originals != np.arange(len(design.originals))))
    if len(copies):
        copy, original = design.panel.sites[[copies[0], design.originals[copies[0]]]]
        notes.append(
            f"{len(copies)} of the sites repeat another's values, as {copy} does those of {original}. "
            "Each such series is fitted once, and predicted alike at all its sites."
        )
    if design.outliers.any():
        notes.append(
            f"{design.outliers.sum()} of the readings lie wildly far from their neighbours, and count as gaps. "
            "fit.wild_readings lists them, and screen=False keeps them."
        )
    if covariates.n_holes:
        note = f"{covariates.described()}. Each missing covariate is guessed, and predictions allow for that."
        if design.unexplained.any():
            note += f" The guess is too rough to explain {design.unexplained.sum()} readings, which count as gaps."
        notes.append(note)
    if n_lacking := has_data(design.panel)[:, design.fitted].sum() - has_data(design.data).sum():
        notes.append(f"{n_lacking} counts lack {design.options.size!r}, and count as gaps.")
    return notes


def _on_additions(design: BaseDesign) -> list[str]:
    options = design.options
    changes = []
    if options.own_means:
        changes.append("has a mean of your own")
    if options.added:
        changes.append(f"adds {listed(options.added)}")
    if options.interventions:
        changes.append(f"holds {listed(options.interventions)} fixed")
    return [f"The model {', and '.join(changes)}."] if changes else []


def caveats(idata: xr.DataTree) -> list[str]:
    """List what a reader of the parameters should know, though it is no problem for the rest of the fit."""
    return [ROUGH] if "sample_stats" in idata.children and idata["sample_stats"].attrs.get("rough") else []


def described(design: BaseDesign, idata: xr.DataTree, problems: list[str], advice: list[str]) -> list[str]:
    """Return a title, and lines about how the fit was made and whether to trust it."""
    first = design.members[0].design
    panel = first.panel
    sizes = idata["posterior"].sizes
    n_later = len(design.values) - first.n_fitted_times
    name = "Gaussian process" if design.options.variant == "gp" else f"Hamiltonian model ({design.options.variant})"
    if len(design.members) == 1:
        name += f"{first.family.title()} of {panel.label}"
    else:
        name += " of " + ", ".join(f"{member.variable}{member.design.family.title()}" for member in design.members)
    how = "sampled" if idata.attrs["method"] == "sample" else "by Laplace's approximation"
    tested = "answer" in idata.attrs
    return [
        f"{name}: {len(panel.sites)} sites × {len(panel.times)} times",
        f"{sizes['chain']} × {sizes['draw']} draws, {how}; likelihood {idata.attrs['likelihood']}",
        *([f"The last {n_later} of the times came by update, and did not inform the parameters."] if n_later else []),
        *_on_additions(design),
        *data_notes(design),
        *(problems or ["All checks passed." if tested else "The checks of the computation passed."]),
        *(idata.attrs["answer"].split("\n") if tested else ["Its predictions were not tested against the data."]),
        *caveats(idata),
        *(f"Advice: {sentence}" for sentence in advice),
    ]


def as_html(lines: list[str], effects: pd.DataFrame) -> str:
    """Return a title, further ``lines`` and a table of effects, for a notebook."""
    title, *rest = map(escape, lines)
    table = effects.to_html(float_format=lambda number: f"{number:.4g}", border=0, index_names=False)
    return (
        f"<p><b>{title}</b><br>{'<br>'.join(rest)}</p>{table}<p>{escape(effects.attrs['note'].replace(ROUGH, ''))}</p>"
    )

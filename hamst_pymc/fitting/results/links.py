"""How a fit's variables move together, and which leads which."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd
import xarray as xr

from hamst_pymc.fitting.results.effects import summarised, unit_of_values
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.draws import as_points, stacked
from hamst_pymc.model.parts.lags import LOCAL, REGIONAL, directed_pairs
from hamst_pymc.model.parts.links import SITE_LINK, Links, mixing_of
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Array

type Link = tuple[str, int, int, Array, str]  # its name, its two variables, its draws (draw,) and its unit


def _covariances(design: BaseDesign, links: Links, p: Values) -> dict[str, Array]:
    """Return the covariances (variable, variable) of what is new in one step at a site, and of the sites' effects."""
    count = len(design.members)
    shared, local = np.zeros((2, count, count))
    weights = {"noise_y": 1.0, "noise_x": p["alpha"] ** 2 if "alpha" in p else 1 - p["rho"] ** 2}
    for term, covariance in links.covariances(p).items():
        total = local if term.shape == "white" else shared
        total += weights.get(term.matrix, 0.0) * covariance
    if design.options.has_potential:
        forces = np.diag([member.own(p)["sigma2"] * p["eta"] / 2 for member in design.members])
        shared += forces * (1 + weights["noise_x"] * (1 + p["alpha"] ** 2))
    found = {"correlation": shared + local, "correlation of shared noise": shared, "correlation of local noise": local}
    if design.linked_effects:
        mixing = mixing_of(SITE_LINK, p, count)
        found["correlation of site effects"] = mixing @ mixing.T
    return found


def _correlations(design: BaseDesign, posterior: xr.Dataset) -> Iterator[Link]:
    links = next(part for part in design.parts if isinstance(part, Links))
    points = [design.constants | point for point in as_points(posterior, design.unknowns.priors)]
    each = [_covariances(design, links, p | design.unknowns.variances(p)) for p in points]
    for name in each[0]:
        draws = np.array([own[name] for own in each])
        sds = np.sqrt(draws.diagonal(axis1=1, axis2=2)) + 1e-150
        for first, second in combinations(range(len(design.members)), 2):
            yield name, first, second, draws[:, first, second] / (sds[:, first] * sds[:, second]), "1"


def _effects(design: BaseDesign, posterior: xr.Dataset, standardize: bool) -> Iterator[Link]:
    p = stacked(design, posterior, [LOCAL, REGIONAL])
    designs = [member.design for member in design.members]
    sds = [np.sqrt(own.anomaly_variance) if standardize else 1 / own.scale for own in (d.base or d for d in designs)]
    for name, draws in {"effect a step later": p[LOCAL] + p[REGIONAL], "local effect a step later": p[LOCAL]}.items():
        for pair, (source, target) in enumerate(directed_pairs(len(designs))):
            unit = f"{unit_of_values(designs[target])} per {unit_of_values(designs[source])}"
            yield name, source, target, draws[:, pair] * sds[source] / sds[target], "sd per sd" if standardize else unit


def links_table(design: BaseDesign, posterior: xr.Dataset, level: float, standardize: bool) -> pd.DataFrame:
    """Return each link's mean, sd, central interval of this ``level``, and unit."""
    names = [member.variable for member in design.members]
    if len(names) < 2:
        raise ValueError("Links are between variables, and this fit has one. Fit a dict, as from hamst.read_panels.")
    rows = [
        {"link": link, "from": names[source], "to": names[target], **summarised(draws, level), "unit": unit}
        for link, source, target, draws, unit in (
            *_correlations(design, posterior),
            *_effects(design, posterior, standardize),
        )
    ]
    return pd.DataFrame(rows).set_index(["link", "from", "to"]).sort_index()

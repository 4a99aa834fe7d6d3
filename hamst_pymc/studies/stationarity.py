"""The paper's recursive check of stationarity, on simulations whose answer is known."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hamst_pymc.data.panel import Panel
from hamst_pymc.evaluation.data_checks import recursive_stationarity
from hamst_pymc.model.process.parameters import Parameters, simulate
from hamst_pymc.studies.generators import as_panel

_N_SITES, _N_TIMES = 200, 200
_PROCESS = Parameters(alpha=0.5, beta=0.3, sigma2=0.3, field_y=0.4, nugget_y=0.2, field_x=0.2, nugget_x=0.1, ridge=0.2)


def simulated_panels() -> dict[str, Panel]:
    """Return a stationary panel, and the same one with a level of its own added to each site."""
    rng = np.random.default_rng(1)
    coords = rng.random((_N_SITES, 2))
    panel = as_panel(simulate(coords, _N_TIMES, _PROCESS, rng)["y"].to_numpy(), coords)
    levels = 3 * panel.values.std() * rng.standard_normal(_N_SITES)
    return {"stationary simulation": panel, "sites that differ": replace(panel, values=panel.values + levels)}


def final_means(panels: dict[str, Panel]) -> pd.DataFrame:
    """Return the check's last posterior mean, with a row for each of ``panels`` and a column for each start."""
    rows: dict[str, Any] = {name: recursive_stationarity(panel).iloc[-1] for name, panel in panels.items()}
    return pd.DataFrame(rows).T.add_prefix("from C = ").rename_axis(index="panel", columns=None).reset_index()

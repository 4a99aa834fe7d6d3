"""The settings and results that Mazumder, Banerjee and Bhattacharya report (arXiv 2211.13478)."""

from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.model.priors.distributions import InverseGamma, LogNormal, TanhNormal
from hamst_pymc.runtime.types import Keywords

_RIDGE_SHARE = 0.001  # of the potential's variance; the paper gives no value


class Study(NamedTuple):
    """One analysis: η, the inverse-gamma priors as (shape, scale), and the 95% intervals' width and coverage."""

    eta: float
    sigma2: tuple[float, float]
    sigma2_y0: tuple[float, float]
    sigma2_x0: tuple[float, float]
    results: dict[str, dict[str, float]]
    log_eta_y0: float = -5.0
    c: float = 1.0

    def options(self) -> Keywords:
        """Return the keywords of `fit` for the paper's own model: no mean, no scaling, and a small fixed ridge."""
        priors: dict[str, Any] = {
            name: InverseGamma(*getattr(self, name)) for name in ("sigma2", "sigma2_y0", "sigma2_x0")
        }
        priors |= {"alpha": TanhNormal(0.0, np.sqrt(500)), "beta": TanhNormal(0.0, np.sqrt(300))}
        priors |= {"eta_x0": LogNormal(-3.0, 1.0), "eta_y0": LogNormal(self.log_eta_y0, 1.0)}
        priors |= {"eta": self.eta, "ridge": _RIDGE_SHARE * 2 * self.eta, "intercept": 0.0}
        return {"variant": "paper", "c": self.c, "standardize": False, "site_effects": False, "priors": priors}


def _result(width: float, coverage: float, x_width: float = np.nan, x_coverage: float = np.nan) -> dict[str, float]:
    return {"width": width, "coverage": coverage, "x_width": x_width, "x_coverage": x_coverage}


OURS = "published: their model"
BASELINE = "published: their GP"
STUDIES = {
    "mixture": Study(
        2.6889, (170_000, 1), (5500, 390), (800, 10),
        {OURS: _result(8.021, 0.98, 9.558, 1.0), BASELINE: _result(2378.483, 1.0, 2371.798, 1.0)},
    ),
    "gqn": Study(
        5.5042, (780_000, 1), (58_900, 385), (385, 10),
        {OURS: _result(112.0, 0.94, 140.4856, 1.0), BASELINE: _result(200.79, 0.94, 1e-4, 0.0)},
    ),
    "alaska": Study(4.5579, (550_000, 1), (700, 390), (1000, 50), {OURS: _result(10.6387, 25 / 26)}),
    "sea": Study(5.8879, (45_000, 1), (1000, 390), (100, 50), {OURS: _result(8.3161, 1.0)}, -3.0, 0.25),
}  # fmt: skip

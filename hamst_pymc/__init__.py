"""The Hamiltonian spatio-temporal model in PyMC: forecasts, filled gaps and maps."""

from importlib.metadata import version as _version
from typing import TYPE_CHECKING

import hamst_pymc.runtime.caches  # noqa: F401  # before anything imports PyTensor
from hamst_pymc import plots
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.readers.read import read_panel
from hamst_pymc.data.readers.sample import load_air_quality, load_sea_temperatures
from hamst_pymc.data.readers.several import read_panels
from hamst_pymc.distribution.process import HamiltonianProcess
from hamst_pymc.evaluation.backtest import backtest
from hamst_pymc.evaluation.compare import compare
from hamst_pymc.evaluation.data_checks import lagged_correlation, recursive_stationarity, stationarity
from hamst_pymc.evaluation.log_likelihood import compute_log_likelihood
from hamst_pymc.fitting.api import fit, fit_gp
from hamst_pymc.fitting.checks.convergence import ConvergenceWarning
from hamst_pymc.fitting.prior import sample_prior
from hamst_pymc.fitting.results.fit import Fit, load
from hamst_pymc.model.graph.build import build_model
from hamst_pymc.model.process.parameters import Parameters, log_density, simulate
from hamst_pymc.prediction.grid import make_grid
from hamst_pymc.sampling.steps.collapsed import CollapsedStep
from hamst_pymc.sampling.steps.momentum import MomentumStep
from hamst_pymc.sampling.steps.registry import register_steps as _register_steps
from hamst_pymc.sampling.steps.variance import VarianceStep

if TYPE_CHECKING:
    from hamst_pymc.evaluation.lfo import LFOWrapper

__version__ = _version("hamst_pymc")
__all__ = [
    "CollapsedStep",
    "ConvergenceWarning",
    "Fit",
    "HamiltonianProcess",
    "LFOWrapper",
    "MomentumStep",
    "Panel",
    "Parameters",
    "VarianceStep",
    "backtest",
    "build_model",
    "compare",
    "compute_log_likelihood",
    "fit",
    "fit_gp",
    "lagged_correlation",
    "load",
    "load_air_quality",
    "load_sea_temperatures",
    "log_density",
    "make_grid",
    "plots",
    "read_panel",
    "read_panels",
    "recursive_stationarity",
    "sample_prior",
    "simulate",
    "stationarity",
]

_register_steps()


def __getattr__(name: str) -> type:
    # Its base class would bring in ArviZ, which doubles the time of the import.
    if name == "LFOWrapper":
        from hamst_pymc.evaluation.lfo import LFOWrapper

        return LFOWrapper
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})

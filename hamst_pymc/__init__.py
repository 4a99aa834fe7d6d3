"""The Hamiltonian spatio-temporal model in PyMC: forecasts, filled gaps and maps."""

from hamst_pymc.data.panel import Panel
from hamst_pymc.data.read import read_panel
from hamst_pymc.data.sample import load_sea_temperatures
from hamst_pymc.fitting.convergence import ConvergenceWarning
from hamst_pymc.fitting.fit import Fit, load
from hamst_pymc.fitting.run import fit, fit_gp
from hamst_pymc.model.build import build_model
from hamst_pymc.sampling.registry import register_steps

register_steps()

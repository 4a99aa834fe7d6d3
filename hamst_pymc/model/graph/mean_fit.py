"""Reading a modeller's mean, and fitting it roughly, so that the anomalies can be standardised around it."""

from dataclasses import replace

import numpy as np
import pymc as pm
import xarray as xr
from scipy.optimize import minimize

from hamst_pymc.data.panel import Panel
from hamst_pymc.model.checks import require_panel
from hamst_pymc.model.frame import Frame
from hamst_pymc.model.graph.additions import Additions
from hamst_pymc.model.graph.interpreter import INTERPRETED, initial_point
from hamst_pymc.model.graph.specification import parents
from hamst_pymc.model.mean.covariates import covariate
from hamst_pymc.model.mean.own_mean import MeanCallable, MeanFunction, OwnMean, called, cells_dataset, named_inputs
from hamst_pymc.model.names import added_name, model_name, unconstrained_name
from hamst_pymc.model.options import Options
from hamst_pymc.model.values.copies import fitted_sites
from hamst_pymc.numerics.autodiff.functions import call
from hamst_pymc.numerics.autodiff.program import Program
from hamst_pymc.numerics.autodiff.tape import Pullback
from hamst_pymc.runtime.types import Array, Tensor, Tensors

_STARTS = 4  # PyMC's own, and some around it, since a nonlinear mean may have several optima
_MOST_EVALUATIONS = 100


def _covariates_read(function: MeanCallable, cells: xr.Dataset) -> tuple[str, ...]:
    """Name the covariates without which the ``function`` fails."""
    needed = []
    for name in cells.data_vars:
        try:
            called(function, cells.drop_vars([name]))
        except Exception:  # the modeller's code may raise anything
            needed.append(str(name))
    return tuple(needed)


def _upstream(model: pm.Model, variables: list[Tensor]) -> list[Tensor]:
    """List the free variables on which ``variables`` depend."""
    found = {rv for rv in model.free_RVs if rv in variables} | parents(model, variables)
    while more := parents(model, list(found)) - found:
        found |= more
    return [rv for rv in model.free_RVs if rv in found]


def _penalised_least_squares(frame: Frame, mean: MeanFunction, priors: Additions) -> dict[str, Array]:
    """Return the unconstrained values that fit best, given their ``priors``, if the errors were independent."""
    moving = {name: start for name, start in priors.start.items() if start.dtype.kind == "f"}
    ends = np.cumsum([0, *(start.size for start in moving.values())])
    n_values = np.isfinite(frame.stand_ins).sum()

    def unpacked(vector: Tensor) -> Tensors:
        pieces = zip(moving.items(), ends, ends[1:], strict=False)
        return priors.start | {name: vector[first:last].reshape(start.shape) for (name, start), first, last in pieces}

    def profile(_: type | None, values: Array) -> tuple[tuple[float], Pullback]:
        """Return the log likelihood, with the library's own terms and the errors' variance at their best."""
        if not np.isfinite(values).all():
            return (np.nan,), lambda _: (np.zeros(values.shape),)
        rest = frame.stand_ins - values
        errors = np.nan_to_num(rest - frame.mean.fitted.linear(frame.mean.least_squares(rest)))
        squares = np.sum(errors**2) + 1e-300
        return (-n_values / 2 * np.log(squares),), lambda weight: (weight * n_values * errors / squares,)

    def log_density(vector: Tensor) -> tuple[Tensor, Tensors]:
        log_prior, inputs = priors.evaluate(unpacked(vector))
        return log_prior + call(profile, [()], mean(inputs))[0], {}

    def cost(vector: Array) -> tuple[float, Array]:
        total, gradient = program.run([vector], np.float64)
        if not np.isfinite(total + gradient.sum()):
            return 1e30, np.zeros(len(vector))
        return -total / n_values, -gradient / n_values

    if not ends[-1]:
        return priors.start
    program = Program(log_density, [(ends[-1],)])
    moves = np.random.default_rng(0).normal(size=(_STARTS, ends[-1]))
    moves[0] = 0.0
    starts = np.concatenate([start.ravel() for start in moving.values()]) + moves
    options = {"maxfun": _MOST_EVALUATIONS}
    optima = [minimize(cost, start, jac=True, method="L-BFGS-B", options=options) for start in starts]
    return unpacked(min(optima, key=lambda optimum: optimum.fun).x)


def own_mean(model: pm.Model, function: MeanCallable, panel: Panel, options: Options) -> OwnMean:
    """Find what a mean ``function`` reads of the ``panel`` and of the ``model``, and a guess at those variables."""
    require_panel(panel)
    if not callable(function):
        raise TypeError("mean= must be a function of the cells, such as lambda cells: slope * cells['dose'].values.")
    data = panel.isel(site=fitted_sites(panel, options))
    every = {name: covariate(data, name) for name in (*data.covariates, *data.categories)}
    cells = cells_dataset(data, every, data.categories)
    names = [variable.name for variable in named_inputs(called(function, cells), model.named_vars)]
    variables = {added_name(name): model[name] for name in names}
    free = _upstream(model, list(variables.values()))
    by_name = {unconstrained_name(rv.name): rv for rv in free}
    priors = Additions(model, free, by_name, variables, initial_point(model), mode=INTERPRETED)
    placeholders = {name: variable.type(model_name(name)) for name, variable in variables.items()}
    own = OwnMean(function, _covariates_read(function, cells), placeholders, priors.evaluate(priors.start)[1])

    frame = Frame(panel, options.changed(own_mean=own, screen=False))
    cells = frame.mean.cells
    start = _penalised_least_squares(frame, own.at(cells), priors)
    return replace(own, guess=priors.evaluate(start)[1], start=start, cells=cells, fitted=own.at(cells, None))

"""A modeller's own mean: a function of the cells, which returns a tensor that depends on their variables."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import xarray as xr
from pytensor.compile.mode import Mode
from pytensor.graph.replace import graph_replace
from pytensor.graph.traversal import walk

from hamst_pymc.data.panel import Category, Panel
from hamst_pymc.model.graph.function import GraphFunction
from hamst_pymc.model.graph.interpreter import INTERPRETED, graph_lock
from hamst_pymc.model.graph.pymc_internals import rvs_in_graph
from hamst_pymc.model.names import added_name, model_name
from hamst_pymc.runtime.types import Array, ArrayModule, Tensor

UNIT = "own_mean_unit"  # the parameter that turns the mean into the anomalies' unit

type MeanCallable = Callable[[xr.Dataset], Tensor]


def cells_dataset(cells: Panel, covariates: Mapping[str, Array], categories: Mapping[str, Category]) -> xr.Dataset:
    """Return what a mean is called with: the times and positions of ``cells``, and ``covariates`` (time, site)."""
    variables = {}
    for name, values in covariates.items():
        if name in categories:
            values = np.array([*categories[name].levels, ""])[np.nan_to_num(values, nan=-1).astype(int)]
        variables[name] = ("time", "site"), np.array(values)
    labels = cells.labels()
    if not cells.geographic:
        for axis, name in enumerate(("x", "y")):
            if name not in variables:
                labels[name] = xr.Variable("site", cells.coords[:, axis])
    return xr.Dataset(variables, labels)


def called(function: MeanCallable, cells: xr.Dataset) -> pt.TensorVariable:
    """Return the tensor that ``function`` gives for ``cells``. It must add nothing to any model."""
    with graph_lock, pm.Model(model=None) as scratch:
        result = function(cells.copy(deep=True))
    if scratch.named_vars:
        raise ValueError(
            f"mean= makes the variable {next(iter(scratch.named_vars))!r}, but each prediction calls it again. "
            "Make that variable before build_model, and only use it in the function."
        )
    if isinstance(result, xr.DataArray):
        lacking = [dim for dim in ("time", "site") if dim not in result.dims]
        result = result.expand_dims(lacking).transpose("time", "site").to_numpy()
    try:
        return pt.as_tensor(result).astype("float64")
    except (TypeError, ValueError, NotImplementedError) as error:
        raise TypeError(
            f"mean= returned a {type(result).__name__}. Return a tensor or an array that broadcasts to (time, site), "
            "and take a covariate's numbers with cells[name].values."
        ) from error


def named_inputs(graph: pt.TensorVariable, names: Collection[str]) -> list[pt.TensorVariable]:
    """List the variables with one of these ``names`` that ``graph`` reads directly."""

    def inputs_of(variable: Tensor) -> list[Tensor]:
        return [] if variable.name in names or variable.owner is None else variable.owner.inputs

    return [variable for variable in walk([graph], inputs_of) if variable.name in names]


class MeanFunction:
    """The mean (time, site) at some cells, in the unit of the transformed values."""

    def __init__(
        self,
        inputs: dict[str, pt.TensorVariable],
        graph: pt.TensorVariable,
        shape: tuple[int, ...],
        mode: Mode | None = None,
    ) -> None:
        self.inputs = inputs
        self.graph = graph
        self.shape = shape
        self._function = GraphFunction(list(inputs.values()), [graph], [shape], mode)

    def __call__(self, p: Mapping[str, Tensor], xp: ArrayModule = np) -> Tensor:
        """Evaluate at the parameters ``p``, in NumPy or PyTensor (``xp``)."""
        if xp is np:
            return self._function(*(p[name] for name in self.inputs))[0]
        given = {entry: pt.as_tensor(p[name]).astype(entry.dtype) for name, entry in self.inputs.items()}
        return graph_replace(self.graph, given, strict=False)

    def from_row(self, first: int) -> "MeanFunction":
        """Leave out the times before row ``first``."""
        return MeanFunction(self.inputs, self.graph[first:], (self.shape[0] - first, self.shape[1]), INTERPRETED)


@dataclass(frozen=True, eq=False)
class OwnMean:
    """A modeller's ``function``, with the ``covariates`` and the variables that it reads.

    Those variables are known by name, so that a copy of the model can supply its own. ``inputs`` has a placeholder
    for each, and ``guess`` a value at which the data are standardised. ``start`` holds the unconstrained values
    behind that guess. ``fitted`` is the function's graph at the ``cells`` that the model was built for.
    """

    function: MeanCallable
    covariates: tuple[str, ...]
    inputs: dict[str, pt.TensorVariable]
    guess: dict[str, Array]
    start: dict[str, Array] = field(default_factory=dict)
    cells: xr.Dataset | None = None
    fitted: MeanFunction | None = None

    def at(self, cells: xr.Dataset, mode: Mode | None = INTERPRETED) -> MeanFunction:
        """Return the mean at any ``cells``, or raise if the function cannot be trusted there."""
        if self.cells is not None and self.fitted is not None:
            if cells.equals(self.cells):
                return self.fitted
            moved = [dim for dim in ("time", "site") if not _same_labels(cells, self.cells, dim)]
            if moved:
                self._require_cell_by_cell(self.cells, self.fitted(self.guess), moved)
        return self._function_at(cells, mode)

    def _function_at(self, cells: xr.Dataset, mode: Mode | None) -> MeanFunction:
        graph = called(self.function, cells)
        shape = (cells.sizes["time"], cells.sizes["site"])
        if graph.ndim > 2 or any(
            size not in (None, 1, wanted) for size, wanted in zip(graph.type.shape[::-1], shape[::-1], strict=False)
        ):
            raise ValueError(
                f"mean= returned shape {graph.type.shape}. Give it one that broadcasts to (time, site), here {shape}."
            )
        read = named_inputs(graph, {model_name(name) for name in self.inputs})
        with graph_lock:
            placeholders = {variable: self.inputs[added_name(variable.name)] for variable in read}
            graph = placeholders[graph] if graph in placeholders else graph_replace(graph, placeholders, strict=False)
            if rvs_in_graph([graph]):
                raise ValueError(
                    "mean= reads a random variable that its model lacks. Make each one, with a name, in the "
                    "`with pm.Model():` that holds build_model."
                )
            return MeanFunction(self.inputs, pt.broadcast_to(graph, shape), shape, mode)

    def _require_cell_by_cell(self, cells: xr.Dataset, values: Array, dims: list[str]) -> None:
        """Raise unless some of the fitted ``cells``, taken alone and in another order, keep their ``values``."""
        chosen = {dim: np.arange(cells.sizes[dim])[:0:-2] for dim in dims}
        expected = xr.DataArray(values, dims=("time", "site")).isel(chosen)
        kinds = " and ".join(f"{dim}s" for dim in dims)
        message = (
            f"mean= cannot be extended to other {kinds}: called with some of the fitted ones, it fails or gives other "
            "values than it did. Compute each cell from its own entries of the Dataset, with no statistic over the "
            "cells and no outside array, and do not reassign the Python names that the function uses."
        )
        try:
            found = self._function_at(cells.isel(chosen), INTERPRETED)(self.guess)
        except Exception as error:  # the modeller's code may raise anything
            raise ValueError(message) from error
        if not np.allclose(found, expected, rtol=1e-6, atol=1e-9):
            raise ValueError(message)


def _same_labels(cells: xr.Dataset, other: xr.Dataset, dim: str) -> bool:
    """Say whether two sets of cells have the same times, or the same sites at the same positions."""
    names = [name for name, labels in other.coords.items() if labels.dims == (dim,)]
    return all(np.array_equal(cells[name], other[name]) for name in names)

"""Reading PyMC's points, which hold each variable on its unconstrained scale."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.ndarray import NDArray

from hamst_pymc.model.build import MISSING, dimensions
from hamst_pymc.model.design import Design
from hamst_pymc.numerics.compiled import Array

Point = dict[str, Array]


def point_keys(model: pm.Model) -> dict[str, str]:
    """Return each free variable's key in a point, in the point's order."""
    return {rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs}


def values_at(design: Design, keys: dict[str, str], point: Point) -> dict[str, Any]:
    """Return every variable and parameter at ``point``."""
    variables = {name: point[key][()] for name, key in keys.items()}
    for name, prior in design.unknowns.priors.items():
        variables[name] = prior.evaluate(variables[name])[0]
    return design.parameters(variables)


class QuickTrace(NDArray):
    """PyMC's trace, with its values worked out in NumPy: no graph is compiled, or interpreted for each draw."""

    @classmethod
    def of(cls, design: Design, model: pm.Model, names: list[str]) -> "QuickTrace":
        """Return an empty trace of the named variables of a design's ``model``."""
        keys = point_keys(model)

        def evaluate(*values: Array) -> list[Any]:
            p = values_at(design, keys, dict(zip(keys.values(), values, strict=True)))
            return [p[name] for name in names]

        coords, dims = dimensions(design)
        shapes = {name: tuple(len(coords[dim]) for dim in dims.get(name, ())) for name in names}
        shapes |= {MISSING: (int(design.missing.sum()),)} if MISSING in names else {}
        dtypes = dict.fromkeys(names, np.dtype(float))
        return cls(model=model, vars=[model[name] for name in names], fn=evaluate, var_shapes=shapes, var_dtypes=dtypes)

    def __copy__(self) -> "QuickTrace":
        # PyMC copies the trace for each chain, and a shallow copy would share the draws.
        shared = {name: getattr(self, name) for name in ("model", "vars", "fn", "var_shapes", "var_dtypes")}
        return type(self)(**shared)

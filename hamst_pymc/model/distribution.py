"""The process as a distribution for a user's own PyMC model."""

from dataclasses import fields
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from hamst_pymc.model.parameters import Parameters, lay_out
from hamst_pymc.model.process import Process
from hamst_pymc.model.variables import add_variable, values_variable
from hamst_pymc.numerics.blocks import Block


class HamiltonianProcess:
    """Values over (time, site) that follow the process around a mean, with the momentum integrated out.

    Its log density and gradient come from the Kalman filter, so NUTS samples the model efficiently.
    NaN in ``observed`` is imputed in PyMC's usual way.

    Parameters
    ----------
    name : str
    coords : array (site, 2)
        Planar positions, used as they are.
    mu : tensor_like, default 0
        The mean; anything that broadcasts to (time, site).
    n_times : int, optional
        Needed only without ``observed`` and ``times``.
    times : array (time,), optional
        Irregular times, in units of the usual step.
    **keywords
        Any field of `Parameters`, as a number or a random variable, with the same defaults. Others,
        such as ``observed`` and ``dims``, go to PyMC.
    """

    def __new__(
        cls,
        name: str,
        *,
        coords: ArrayLike,
        mu: Any = 0.0,
        n_times: int | None = None,
        times: Any = None,
        **keywords: Any,
    ) -> Any:
        """Add the variable to the current model."""
        observed = keywords.get("observed")
        if observed is not None:
            shape = tuple(observed.shape.eval()) if isinstance(observed, pt.TensorVariable) else np.shape(observed)
            if len(shape) != 2 or shape[1] != len(np.asarray(coords)):
                raise ValueError(f"observed has shape {shape}. Give it a row for each time and a column for each site.")
            n_times = int(shape[0])
        arguments, others = _arguments(coords, mu, n_times, times, keywords)
        return add_variable(name, arguments, **others)

    @classmethod
    def dist(
        cls, *, coords: ArrayLike, mu: Any = 0.0, n_times: int | None = None, times: Any = None, **keywords: Any
    ) -> Any:
        """Return an unnamed variable (time, site), for ``pm.draw`` and ``pm.logp``."""
        (inputs, settings), others = _arguments(coords, mu, n_times, times, keywords)
        return pm.CustomDist.dist(*inputs, **settings, **others)


def _arguments(
    coords: ArrayLike, mu: Any, n_times: int | None, times: Any, keywords: dict[str, Any]
) -> tuple[Any, dict[str, Any]]:
    if n_times is None and times is None:
        raise ValueError("The number of times is unknown. Pass observed=, n_times= or times=.")
    names = {entry.name for entry in fields(Parameters)}
    if unknown := keywords.keys() - names - {"observed", "dims", "initval"}:
        raise TypeError(f"HamiltonianProcess takes no keyword {unknown.pop()!r}. Its parameters are {sorted(names)}.")
    given = {name: value for name, value in keywords.items() if name in names and value is not None}
    Parameters(**{name: value for name, value in given.items() if not isinstance(value, pt.TensorVariable)})
    n_times = len(times) if n_times is None else n_times
    equations, layout, p = lay_out(given, coords, n_times, times)
    sites = np.arange(len(layout.points))
    process = Process(equations, layout, [Block(sites, sites[:0])], np.append(0.0, layout.gaps.cumsum()))
    mean = pt.broadcast_to(pt.as_tensor(mu).astype("float64"), (n_times, len(sites)))
    return values_variable(process, p, mean), {name: value for name, value in keywords.items() if name not in names}

"""The process as a distribution for a user's own PyMC model, and its conditional distribution."""

import difflib
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Constant

from hamst_pymc.distribution.conditional import of_own_process
from hamst_pymc.model.graph.inspection import built_processes
from hamst_pymc.model.graph.interpreter import evaluated
from hamst_pymc.model.graph.specification import Specification, process_variables
from hamst_pymc.model.graph.variables import Arguments, add_variable, summed, values_variable
from hamst_pymc.model.process.own import KEYWORDS, OwnProcess, own_process
from hamst_pymc.model.process.parameters import Parameters
from hamst_pymc.prediction.conditional import of_built_model, register
from hamst_pymc.prediction.request import panel_requests, sites_requests
from hamst_pymc.runtime.quiet import warn
from hamst_pymc.runtime.types import Keywords, Tensor

_PYMCS = ("observed", "dims", "initval", "shape")
_STRONG_DEFAULTS = ("alpha", "sigma2")


class HamiltonianProcess:
    """Values over (time, site) that follow the process around a mean, with the momentum integrated out.

    Its log density and gradient come from the Kalman filter, so NUTS samples the model efficiently.
    NaN in ``observed`` is imputed in PyMC's usual way, and without ``observed`` the process is a latent field.
    `conditional` predicts from it. Each parameter may be a number or a random variable, and a part of the default
    model is on if its parameter is given. The log density has one term for each time.

    Give ``alpha`` and ``sigma2`` whenever there are data. Left out, they are fixed at 0.9 and 1, with a warning.

    Parameters
    ----------
    name : str
    coords : array (site, 2)
        Planar positions, used as they are; or longitudes and latitudes.
    geographic : bool, default False
        Whether ``coords`` are degrees. Lengths are then in km, and default to the typical distance between sites.
    mu : tensor_like, default 0
        The mean; anything that broadcasts to (time, site).
    n_times : int, optional
        Needed only without ``observed``, ``times``, ``dims`` and ``shape``.
    times : array (time,), optional
        Irregular times, in units of the usual step.
    axes : array (site, axis), optional
        Covariates that count as distance, each multiplied by its entry of ``axis_weight`` (axis,).
    **keywords
        Any field of `Parameters`, with the same defaults; PyMC's ``observed``, ``dims``, ``shape`` and ``initval``;
        and the parts: ``power`` and ``anisotropy`` (2,) of the correlation; factors ``site_nugget`` and ``site_length``
        (site,); ``transport`` (10,), which clips anomalies at any ``transport_limit``; ``volatility`` (2,), the
        coefficients of the regional level, to which any ``level_offset`` (time,) is added; ``log_heat`` (time,), any
        other log factor on the noises; and ``dof``, ``echo_memory`` and ``echo_gain`` for heavy tails. ``dof`` adds
        the variable ``{name}_shock`` to the model, unless you give ``shock`` (time,).
    """

    def __new__(
        cls,
        name: str,
        *,
        coords: ArrayLike,
        geographic: bool = False,
        mu: Tensor = 0.0,
        n_times: int | None = None,
        times: ArrayLike | None = None,
        axes: ArrayLike | None = None,
        **keywords: Any,
    ) -> pt.TensorVariable:
        """Add the variable to the current model."""
        observed = keywords.get("observed")
        data = None
        n_times = _times_in_shape(n_times, len(np.asarray(coords)), keywords)
        if observed is not None:
            data = observed.eval() if isinstance(observed, pt.TensorVariable) else observed
            data = np.ma.asarray(data, dtype=float).filled(np.nan)
            if data.ndim != 2 or data.shape[1] != len(np.asarray(coords)):
                raise ValueError(
                    f"observed has shape {data.shape}. Give it a row for each time and a column for each site."
                )
            if np.isnan(data[-1:]).all():
                warnings.warn(
                    f"The last row of {name!r} is all NaN. pm.sample_posterior_predictive does not forecast such rows: "
                    "it draws the whole process afresh. Leave them out, and use HamiltonianProcess.conditional.",
                    stacklevel=2,
                )
            n_times = len(data)
        if (dof := keywords.get("dof")) is not None and keywords.get("shock") is None:
            keywords["shock"] = pm.InverseGamma(f"{name}_shock", dof / 2, dof / 2, shape=_count(n_times, times))
        own, mean, p = _lay_out(coords, geographic, mu, n_times, times, axes, keywords)
        arguments = values_variable(own.process, p, mean)
        if omitted := [key for key in _STRONG_DEFAULTS if keywords.get(key) is None]:
            if observed is None:
                arguments = _warning_if_observed(arguments, name, omitted)
            else:
                _warn_of_defaults(name, omitted)
        pymcs = {key: keywords[key] for key in _PYMCS if key in keywords}
        return add_variable(name, arguments, Specification(own, ("mean", *p)), **pymcs)

    @classmethod
    def dist(
        cls,
        *,
        coords: ArrayLike,
        geographic: bool = False,
        mu: Tensor = 0.0,
        n_times: int | None = None,
        times: ArrayLike | None = None,
        axes: ArrayLike | None = None,
        **keywords: Any,
    ) -> pt.TensorVariable:
        """Return an unnamed variable (time, site), for ``pm.draw`` and ``pm.logp``, which gives one number."""
        n_times = _times_in_shape(n_times, len(np.asarray(coords)), keywords)
        own, mean, p = _lay_out(coords, geographic, mu, n_times, times, axes, keywords)
        inputs, settings = summed(values_variable(own.process, p, mean))
        return pm.CustomDist.dist(*inputs, **settings, **{key: keywords[key] for key in _PYMCS if key in keywords})

    @staticmethod
    def conditional(
        name: str,
        given: Any,
        *,
        steps: int | None = None,
        times: ArrayLike | None = None,
        places: Any = None,
        mask: ArrayLike | None = None,
        momentum: bool = False,
        dims: Any = None,
        **inputs: Tensor,
    ) -> pt.TensorVariable:
        """Add to the current model the process at other cells, given its values.

        Add it after sampling, and draw it with ``pm.sample_posterior_predictive(idata, var_names=[name])``.
        By default the cells are the process's own, so that the variable holds the data with their gaps filled.

        Parameters
        ----------
        name : str
        given : TensorVariable
            A `HamiltonianProcess`, or the variable ``y`` of `Fit.model` or `build_model`. The result is on its
            scale, so it is transformed if ``y`` is. With several variables, it has each one's sites in turn.
        steps : int, optional
            Draw this many later steps.
        times : sequence, optional
            Draw these known or later times. Without times of its own, a process counts its rows from 0.
        places : array (place, 2), optional
            Draw at these places and not at the known sites. For a built model, a table as for `Fit.predict`.
        mask : boolean array (time, site), optional
            Keep only these cells, as a vector.
        momentum : bool, default False
            Whether to add a first axis of two: the values, and the momentum.
        dims : tuple of str, optional
            By default, ``{name}_time`` and ``{name}_site`` are added to the model.
        **inputs
            What the process needs at the new cells, where its own does not carry over: ``mu`` at the cells drawn;
            ``mass``, ``site_nugget``, ``site_length`` and ``axes`` at new places; ``log_heat`` and ``level_offset`` at
            every later step. A built model takes ``covariates`` and ``extrapolate`` instead, as `Fit` does.

        Returns
        -------
        TensorVariable (time, site)
        """
        model = pm.modelcontext(None)
        if model.root.named_vars.get(getattr(given, "name", None)) is not given or given is None:
            raise ValueError("given must be a variable of the current model, such as model['y'].")
        variable = next((own for own in process_variables(model.root) if own.name == given.name), None)
        if variable is None:
            raise TypeError(f"{given.name!r} is neither a HamiltonianProcess nor the y of a model from build_model.")
        design = variable.specification.origin
        if isinstance(design, OwnProcess):
            conditional = of_own_process(model.root, variable, steps, times, places, inputs)
        else:
            if unknown := inputs.keys() - {"covariates" if places is None else "extrapolate"}:
                raise TypeError(f"The model finds what these cells need by itself. Leave out {unknown.pop()}=.")
            if places is None:
                requests = panel_requests(design, steps, inputs.get("covariates"), times)
            else:
                extrapolate = inputs.get("extrapolate", False)
                requests = sites_requests(design, places, steps, () if steps and times is None else times, extrapolate)
            process = next(own for own in built_processes(model.root) if own.variable == variable)
            conditional = of_built_model(process, requests)
        if dims is None and mask is None:
            full_name = model.name_for(name)
            labels = {f"{full_name}_variable": ["y", "x"]} if momentum else {}
            labels |= {f"{full_name}_time": conditional.times, f"{full_name}_site": conditional.sites}
            model.add_coords(labels)
            dims = tuple(labels)
        return register(name, conditional, mask, momentum, dims)


def _warn_of_defaults(name: str, omitted: list[str]) -> None:
    fixed = " and ".join(f"{key} at {getattr(Parameters, key):g}" for key in omitted)
    warn(
        f"{name!r} has data, and fixes {fixed} because you gave no value. That is a strong assumption, which biases "
        f"the other parameters if it is wrong. Give {' and '.join(omitted)} a prior, or pass the number that you mean."
    )


def _warning_if_observed(arguments: Arguments, name: str, omitted: list[str]) -> Arguments:
    """Describe the same variable, which warns of its defaults if ``pm.observe`` gives it data later."""
    inputs, own = arguments

    def logp(value: pt.TensorVariable, *parameters: pt.TensorVariable) -> pt.TensorVariable:
        if isinstance(value, Constant | SharedVariable):
            _warn_of_defaults(name, omitted)
        return own["logp"](value, *parameters)

    return inputs, own | {"logp": logp}


def _times_in_shape(n_times: int | None, n_sites: int, keywords: Keywords) -> int | None:
    """Return the number of times that ``n_times``, ``shape=`` or ``dims=`` give, or raise if they disagree."""
    shape = keywords.get("shape")
    dims = keywords.get("dims")
    if shape is None and dims is not None and (model := pm.Model.get_context(error_if_none=False)) is not None:
        shape = [model.dim_lengths.get(dim) for dim in ([dims] if isinstance(dims, str) else dims)]
    if shape is None:
        return n_times
    sizes = [None if size is None else int(evaluated(pt.as_tensor(size))) for size in _as_sequence(shape)]
    if (
        len(sizes) < 2
        or sizes[-1] not in (None, n_sites)
        or (None not in (n_times, sizes[-2]) and n_times != sizes[-2])
    ):
        expected = f"({'time' if n_times is None else n_times}, {n_sites})"
        raise ValueError(f"dims= or shape= gives the shape {tuple(sizes)}. It must end in {expected}, as coords does.")
    return n_times if sizes[-2] is None else sizes[-2]


def _as_sequence(shape: Any) -> list[Any]:
    if isinstance(shape, list | tuple):
        return list(shape)
    return list(np.atleast_1d(evaluated(pt.as_tensor(shape))))


def _count(n_times: int | None, times: ArrayLike | None) -> int:
    if n_times is None and times is None:
        raise ValueError("The number of times is unknown. Pass observed=, dims=, shape=, n_times= or times=.")
    return len(np.asarray(times)) if n_times is None else n_times


def _lay_out(
    coords: ArrayLike,
    geographic: bool,
    mu: Tensor,
    n_times: int | None,
    times: ArrayLike | None,
    axes: ArrayLike | None,
    keywords: Keywords,
) -> tuple[OwnProcess, pt.TensorVariable, dict[str, Any]]:
    for name in keywords.keys() - {*KEYWORDS, *_PYMCS}:
        hint = "".join(f" Did you mean {near}=?" for near in difflib.get_close_matches(name, KEYWORDS, 1))
        hint = " Pass degrees as coords=, with geographic=True." if name in ("lon", "lat") else hint
        raise TypeError(f"HamiltonianProcess takes no keyword {name!r}.{hint} Its parameters are {sorted(KEYWORDS)}.")
    given = {name: value for name, value in keywords.items() if name in KEYWORDS and value is not None}
    return own_process(coords, geographic, axes, _count(n_times, times), times, given | {"mu": mu})

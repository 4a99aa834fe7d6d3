"""The process as a distribution for a user's own PyMC model, and its conditional distribution."""

import difflib
import warnings
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from hamst_pymc.distribution.conditional import of_own_process
from hamst_pymc.model.graph.build import design_built
from hamst_pymc.model.graph.variables import add_variable, values_variable
from hamst_pymc.model.process.own import KEYWORDS, OwnProcess, own_process
from hamst_pymc.prediction.conditional import of_built_model, register
from hamst_pymc.prediction.request import panel_request, sites_request

_PYMCS = ("observed", "dims", "initval")


class HamiltonianProcess:
    """Values over (time, site) that follow the process around a mean, with the momentum integrated out.

    Its log density and gradient come from the Kalman filter, so NUTS samples the model efficiently.
    NaN in ``observed`` is imputed in PyMC's usual way, and without ``observed`` the process is a latent field.
    `conditional` predicts from it. Each parameter may be a number or a random variable, and a part of the default
    model is on if its parameter is given.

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
        Needed only without ``observed`` and ``times``.
    times : array (time,), optional
        Irregular times, in units of the usual step.
    axes : array (site, axis), optional
        Covariates that count as distance, each multiplied by its entry of ``axis_weight`` (axis,).
    **keywords
        Any field of `Parameters`, with the same defaults; PyMC's ``observed``, ``dims`` and ``initval``; and the
        parts: ``power`` and ``anisotropy`` (2,) of the correlation; factors ``site_nugget`` and ``site_length``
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
        mu: Any = 0.0,
        n_times: int | None = None,
        times: Any = None,
        axes: ArrayLike | None = None,
        **keywords: Any,
    ) -> Any:
        """Add the variable to the current model."""
        observed, data = keywords.get("observed"), None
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
        own = _lay_out(coords, geographic, mu, n_times, times, axes, keywords)
        pymcs = {key: keywords[key] for key in _PYMCS if key in keywords}
        variable = add_variable(name, values_variable(own.process, own.p, own.mean), **pymcs)
        variable.tag.process, variable.tag.data = own, data
        return variable

    @classmethod
    def dist(
        cls,
        *,
        coords: ArrayLike,
        geographic: bool = False,
        mu: Any = 0.0,
        n_times: int | None = None,
        times: Any = None,
        axes: ArrayLike | None = None,
        **keywords: Any,
    ) -> Any:
        """Return an unnamed variable (time, site), for ``pm.draw`` and ``pm.logp``."""
        own = _lay_out(coords, geographic, mu, n_times, times, axes, keywords)
        inputs, settings = values_variable(own.process, own.p, own.mean)
        return pm.CustomDist.dist(*inputs, **settings, **{key: keywords[key] for key in _PYMCS if key in keywords})

    @staticmethod
    def conditional(
        name: str,
        given: Any,
        *,
        steps: Any = None,
        times: Any = None,
        places: Any = None,
        mask: ArrayLike | None = None,
        momentum: bool = False,
        dims: Any = None,
        **inputs: Any,
    ) -> Any:
        """Add to the current model the process at other cells, given its values.

        Add it after sampling, and draw it with ``pm.sample_posterior_predictive(idata, var_names=[name])``.
        By default the cells are the process's own, so that the variable holds the data with their gaps filled.

        Parameters
        ----------
        name : str
        given : TensorVariable
            A `HamiltonianProcess`, or the variable ``y`` of `Fit.model` or `build_model`. The result is on its
            scale, so it is transformed if ``y`` is.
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
        if getattr(given, "name", None) not in model.named_vars or model[given.name] is not given:
            raise ValueError("given must be a variable of the current model, such as model['y'].")
        if hasattr(given.tag, "process"):
            conditional = of_own_process(model, given, steps, times, places, inputs)
        elif given.name == "y" and (design := design_built(model)) is not None:
            if unknown := inputs.keys() - {"covariates" if places is None else "extrapolate"}:
                raise TypeError(f"The model finds what these cells need by itself. Leave out {unknown.pop()}=.")
            if places is None:
                request = panel_request(design, steps, inputs.get("covariates"), times)
            else:
                extrapolate = inputs.get("extrapolate", False)
                request = sites_request(design, places, steps, () if steps and times is None else times, extrapolate)
            conditional = of_built_model(model, design, request)
        else:
            raise TypeError(f"{given.name!r} is neither a HamiltonianProcess nor the y of a model from build_model.")
        if dims is None and mask is None:
            labels = {f"{name}_time": conditional.times, f"{name}_site": conditional.sites}
            labels = ({f"{name}_variable": ["y", "x"]} if momentum else {}) | labels
            model.add_coords(labels)
            dims = tuple(labels)
        return register(name, conditional, mask, momentum, dims)


def _count(n_times: int | None, times: Any) -> int:
    if n_times is None and times is None:
        raise ValueError("The number of times is unknown. Pass observed=, n_times= or times=.")
    return len(times) if n_times is None else n_times


def _lay_out(
    coords: ArrayLike, geographic: bool, mu: Any, n_times: int | None, times: Any, axes: Any, keywords: dict[str, Any]
) -> OwnProcess:
    for name in keywords.keys() - {*KEYWORDS, *_PYMCS}:
        hint = "".join(f" Did you mean {near}=?" for near in difflib.get_close_matches(name, KEYWORDS, 1))
        hint = " Pass degrees as coords=, with geographic=True." if name in ("lon", "lat") else hint
        raise TypeError(f"HamiltonianProcess takes no keyword {name!r}.{hint} Its parameters are {sorted(KEYWORDS)}.")
    given = {name: value for name, value in keywords.items() if name in KEYWORDS and value is not None}
    return own_process(coords, geographic, axes, _count(n_times, times), times, given | {"mu": mu})

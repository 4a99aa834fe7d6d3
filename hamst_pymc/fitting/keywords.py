"""The keywords that say how to fit. Each one acts, or is refused."""

import difflib
from collections.abc import Mapping
from typing import Any

from pymc.backends.base import BaseTrace

from hamst_pymc.fitting.additions import unconstrained_starts
from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.model.names import MISSING, is_added
from hamst_pymc.model.options import model_keywords
from hamst_pymc.runtime.quiet import log
from hamst_pymc.sampling.steps.collapsed import CollapsedStep

_SHARED = {"draws", "chains", "cores", "initvals", "progressbar", "progressbar_theme", "quiet"}
_SAMPLER_ONLY = {
    *("target_accept", "collapsed", "callback", "trace", "mp_ctx", "discard_tuned_samples", "idata_kwargs"),
    "executor",
}
_OWN_MODEL = "For full control, call pm.sample on hamst.build_model(panel)."
_REFUSED = {
    **dict.fromkeys(["seed", "rng", "random_state"], "Did you mean random_seed=?"),
    "step": f"A step belongs to one model, and a fit builds its own. Tune it with collapsed={{...}}. {_OWN_MODEL}",
    "blas_cores": "The steps are fastest on one BLAS thread each. Use cores=.",
    **dict.fromkeys(
        ["init", "n_init", "jitter_max_retries"], "It starts NUTS, which a fit does not use. Use initvals=."
    ),
    **dict.fromkeys(["backend", "compile_kwargs"], f"A fit compiles no graph. {_OWN_MODEL}"),
}


def check_keywords(keywords: Mapping[str, Any]) -> None:
    """Raise unless a fit can use each of the ``keywords``, which are not the model's options."""
    known = _SHARED | _SAMPLER_ONLY | {"tune", "compute_convergence_checks"}
    for name in keywords.keys() - known:
        near = difflib.get_close_matches(name, [*known, "random_seed", *model_keywords()], 1)
        remedy = _REFUSED.get(name) or (f"Did you mean {near[0]}=?" if near else _OWN_MODEL)
        raise TypeError(f"A fit takes no keyword {name!r}. {remedy}")
    for name, least in {"draws": 1, "chains": 1, "cores": 1, "tune": 0}.items():
        if keywords.get(name, least) < least:
            raise ValueError(f"{name}={keywords[name]} must be at least {least}.")
    if not isinstance(keywords.get("trace"), BaseTrace | None):
        raise TypeError(
            f"trace= cannot be a {type(keywords['trace']).__name__}, since a fit samples in rounds and keeps them in "
            "memory. Leave it out, and store the result with fit.save(path) or fit.idata.to_zarr(path)."
        )
    collapsed = keywords.get("collapsed", {})
    CollapsedStep.refuse_unknown(collapsed)
    if "target_accept" in collapsed and "target_accept" in keywords:
        raise TypeError("target_accept is given twice. Keep it either alone or in collapsed=.")


def check_laplace_keywords(keywords: Mapping[str, Any], chosen: bool) -> None:
    """Refuse the sampler's keywords if the user has ``chosen`` Laplace's method; otherwise say that they lapse."""
    unused = sorted(keywords.keys() & _SAMPLER_ONLY)
    if unused and chosen:
        raise TypeError(f"method='laplace' runs no chains, so it takes no {unused[0]}=. Leave it out, or sample.")
    if "tune" in keywords:
        unused.append("tune")
    if unused:
        log.warning(f"Laplace's method runs no chains, so it makes no use of {', '.join(unused)}.")


def initial_values(design: BaseDesign, initvals: Any, chains: int) -> list[dict[str, Any]]:
    """Return each chain's starting values by name, or raise if one would have no effect."""
    given: list[Any] = [initvals] * chains if initvals is None or isinstance(initvals, Mapping) else list(initvals)
    if len(given) != chains:
        raise ValueError(f"initvals lists {len(given)} starts for {chains} chains. Give one dict, or one a chain.")
    starts = [unconstrained_starts(design, dict(start or {})) for start in given]
    free = [name for name in design.unknowns.names if not is_added(name)]
    if design.missing.any():
        free.append(MISSING)
    if design.additions:
        free.extend(design.additions.variables)
    for name in {name for start in starts for name in start} - set(free):
        raise ValueError(f"initvals cannot set {name!r}, which is not sampled directly. Choose from {', '.join(free)}.")
    return starts

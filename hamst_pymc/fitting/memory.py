"""How much memory a fit needs."""

import numpy as np

from hamst_pymc.model.base_design import BaseDesign
from hamst_pymc.numerics.kernels.dense import padded_size
from hamst_pymc.runtime.memory import require_memory

_TRACE_COPIES = 3  # the chains' traces, their stack, and the result


def require_fit_fits(design: BaseDesign, n_draws: int, workers: int, n_momenta: float) -> None:
    """Raise if the filters and the trace do not fit, for at most ``n_draws``, of which ``n_momenta`` keep x."""
    n_times, n_sites = design.values.shape
    widest = padded_size.py_func(max(len(block.sites) for block in design.blocks))  # type: ignore[attr-defined]
    per_draw = design.missing.sum() + 2 * sum(np.prod(field.shape) for field in design.unknowns.fields) + 2 * n_times
    trace = _TRACE_COPIES * (n_draws * float(per_draw) + n_momenta * design.values.size)
    require_memory(
        (3 * workers + 8 * design.has_momentum) * n_times * widest**2 + trace,
        f"Fitting {n_sites:,} sites × {n_times:,} times with up to {n_draws:,} draws",
        "Pass block_size=16, store_momentum=False or fewer draws, or fit a shorter period.",
    )

"""The filter as a PyTensor op, with its gradient and a Numba dispatch."""

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import numba_njit, register_funcify_default_op_cache_key

from hamst_pymc.numerics.kernels.compiled import SOURCE_KEY, as_floats, run
from hamst_pymc.numerics.kernels.filter import history_length, reusable_history
from hamst_pymc.numerics.kernels.gradient import log_terms_and_gradient
from hamst_pymc.numerics.kernels.split_filter import can_split, split_filter
from hamst_pymc.numerics.kernels.system import System, for_kernels
from hamst_pymc.runtime.types import Array, Tensor


class KalmanFilter(Op):
    """log p(values), with the momentum integrated out.

    Takes the values, the cells that count and the fields of a `System`. The first output is the log
    density, -inf if a covariance cannot be factorised; the second has its term for each time, and the others are its
    gradient.
    """

    # PyTensor caches compiled graphs by their ops' properties.
    __props__ = ("source",)
    source = SOURCE_KEY + hashlib.sha256(Path(__file__).read_bytes()).hexdigest()

    def make_node(self, values: Tensor, counted: Tensor, *system: Tensor) -> Apply:
        """Build the node."""
        values, *fields = (pt.as_tensor(entry).astype("float64") for entry in (values, *system))
        outputs = [pt.dscalar(), pt.dvector(), values.type(), *(field.type() for field in fields)]
        return Apply(self, [values, pt.as_tensor(counted), *fields], outputs)

    def perform(self, node: Apply, inputs: list[Tensor], outputs: list[list[Tensor]]) -> None:
        """Evaluate with the cached kernels."""
        values = as_floats(inputs[0])
        system = for_kernels(System(*inputs[2:]))
        counted = np.array(inputs[1], order="C")
        if can_split(system, counted):
            with np.errstate(all="ignore"):
                terms, d_values, gradient = split_filter(system, values, counted, backward=True, by_time=True)
        else:
            history = reusable_history(*values.shape)
            terms, d_values, gradient = run(log_terms_and_gradient, system, values, counted, history)
        total = terms.sum()
        results = [-np.inf if np.isnan(total) else total, terms, d_values, *gradient]
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result)

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Give each gradient its input's shape."""
        shapes = arguments[-1]
        return [(), shapes[0][:1], shapes[0], *shapes[2:]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Disconnect the boolean input."""
        return [[index != 1] * len(node.outputs) for index in range(len(node.inputs))]

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        """Scale the gradient that the filter has already computed."""
        if any(not isinstance(cotangent.type, DisconnectedType) for cotangent in cotangents[1:]):
            pulled = [grad_not_implemented(self, index, entry) for index, entry in enumerate(inputs) if index != 1]
        else:
            pulled = [cotangents[0] * gradient for gradient in outputs[2:]]
        return [pulled[0], DisconnectedType()(), *pulled[1:]]


@register_funcify_default_op_cache_key(KalmanFilter)
def _numba_filter(op: KalmanFilter, **_: Any) -> Any:
    @numba_njit
    def kalman_filter(
        values: Array, counted: Array, alpha: Array, strength: Array, eta: Array, force_range: Array, kind: Array,
        interval: Array, carry: Array, load: Array, decay: Array, spread_x: Array, spread_y: Array, leak: Array,
        common: Array, volatility: Array, inflow: Array, weights: Array, mass: Array, variables: Array, noise_y: Array,
        noise_x: Array, start_y: Array, start_x: Array,
    ) -> tuple[Array, ...]:  # fmt: skip
        system = System(
            alpha.item(), strength.item(), eta.item(), force_range.item(), kind.item(), interval.copy(), carry.copy(),
            load.copy(), decay.copy(), spread_x.copy(), spread_y.copy(), leak.copy(), common.copy(), volatility.copy(),
            inflow.copy(), weights.copy(), mass.copy(), variables.copy(), noise_y.copy(), noise_x.copy(),
            start_y.copy(), start_x.copy(),
        )  # fmt: skip
        history = np.empty(history_length(len(interval), len(mass)))
        terms, d_values, d = log_terms_and_gradient(system, values.copy(), counted.copy(), history)
        total = terms.sum()
        return (
            np.array(-np.inf if np.isnan(total) else total), terms, d_values, np.array(d.alpha), np.array(d.strength),
            np.array(d.eta), np.array(d.force_range), np.array(d.kernel), d.interval, d.carry, d.load, d.decay,
            d.spread_x, d.spread_y, d.leak, d.common, d.volatility, d.inflow, d.force_weights, d.mass,
            d.variables, d.noise_y, d.noise_x, d.start_y, d.start_x,
        )  # fmt: skip

    return kalman_filter


class TermsOfTotal(Op):
    """Returns some terms (time,) as they are, each with an equal share of the gradient of their total.

    ``disconnected_grad`` cannot do this, since nutpie rewrites a graph before it takes the gradient, which removes it.
    """

    __props__ = ()

    def make_node(self, terms: Tensor, total: Tensor) -> Apply:
        """Build the node."""
        terms = pt.as_tensor(terms)
        return Apply(self, [terms, pt.as_tensor(total)], [terms.type()])

    def perform(self, node: Apply, inputs: list[Tensor], outputs: list[list[Tensor]]) -> None:
        """Copy the terms."""
        outputs[0][0] = inputs[0].copy()

    def infer_shape(self, *arguments: Any) -> list[Any]:
        """Keep the shape of the terms."""
        return [arguments[-1][0]]

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Connect the total alone."""
        return [[False], [True]]

    def pullback(self, inputs: list[Tensor], outputs: list[Tensor], cotangents: list[Tensor]) -> list[Tensor]:
        """Pass the mean of the cotangents to the total."""
        return [DisconnectedType()(), cotangents[0].mean()]


@register_funcify_default_op_cache_key(TermsOfTotal)
def _numba_terms(op: TermsOfTotal, **_: Any) -> Any:
    @numba_njit
    def terms_of_total(terms: Array, total: Array) -> Array:
        return terms.copy()

    return terms_of_total


def log_marginal(system: System, values: Tensor) -> list[pt.TensorVariable]:
    """Return the symbolic log density of complete ``values`` (time, site), and its term for each time."""
    values = pt.as_tensor(values)
    return KalmanFilter()(values, pt.ones(values.shape, dtype="bool"), *system)[:2]

"""What a process variable carries on its op, so that it survives every copy and transform of its model."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import pymc as pm
import pytensor.tensor as pt
from pytensor.graph.basic import Apply, clone_get_equiv
from pytensor.graph.traversal import ancestors

from hamst_pymc.model.graph.interpreter import graph_lock

if TYPE_CHECKING:
    from hamst_pymc.model.base_design import BaseDesign
    from hamst_pymc.model.process.own import OwnProcess


@dataclass(frozen=True, eq=False)
class Specification:
    """All that is fixed about a process. It holds no variable of the model: those are the op's inputs.

    ``origin`` is the design of a built model, or the `OwnProcess` of a `HamiltonianProcess`. ``inputs`` names the
    op's last inputs. ``transforms`` gives the kind of transform that each of those had when it was built.
    """

    origin: "BaseDesign | OwnProcess"
    inputs: tuple[str, ...]
    transforms: dict[str, type] = field(default_factory=dict)


class ProcessVariable(NamedTuple):
    """A process in a model: the ``name`` of its values (time, site), and the ``node`` of its random variable."""

    name: str
    node: Apply

    @property
    def specification(self) -> Specification:
        """The specification that the variable's op carries."""
        return self.node.op.specification

    @property
    def inputs(self) -> dict[str, pt.TensorVariable]:
        """The process's mean and parameters, as variables of this very model."""
        names = self.specification.inputs
        return dict(zip(names, self.node.inputs[-len(names) :], strict=True))


def _random_node(model: pm.Model, variable: pt.TensorVariable) -> Apply | None:
    """Return the node that draws a named ``variable`` as a whole, even if PyMC has split it at its gaps."""
    if variable in model.basic_RVs:
        return variable.owner
    gaps = model.named_vars.get(f"{variable.name}_unobserved")
    if gaps is None or gaps not in model.basic_RVs:
        return None
    return gaps.owner if hasattr(gaps.owner.op, "specification") else gaps.owner.inputs[0].owner


def attach(model: pm.Model, variable: pt.TensorVariable, specification: Specification) -> None:
    """Let the op of a new ``CustomDist`` carry its specification. PyMC makes a class for each such op."""
    node = _random_node(model, variable)
    assert node is not None
    type(node.op).specification = specification


def process_variables(model: pm.Model) -> list[ProcessVariable]:
    """List the processes among the variables of a ``model``."""
    found: dict[Apply, ProcessVariable] = {}
    # The whole of a split variable is a deterministic, and lends the process its name.
    for variable in [*model.basic_RVs, *model.deterministics]:
        node = _random_node(model, variable)
        if node is not None and hasattr(node.op, "specification"):
            found[node] = ProcessVariable(variable.name, node)
    return list(found.values())


def parents(model: pm.Model, variables: Iterable[pt.TensorVariable]) -> set[pt.TensorVariable]:
    """Return the random variables of ``model`` that ``variables`` are computed or drawn from, with none between."""
    random = set(model.basic_RVs)
    inputs = [entry for variable in variables if variable.owner for entry in variable.owner.inputs]
    return random.intersection(ancestors(inputs, blockers=random))


def with_data(model: pm.Model, variables: Sequence[pt.TensorVariable]) -> list[pt.TensorVariable]:
    """Return ``variables`` with each observed variable in them replaced by its data, which PyMC would redraw."""
    random = set(model.basic_RVs)
    data = {rv: model.rvs_to_values[rv] for rv in model.observed_RVs}
    results = []
    for variable in variables:
        if not data.keys().isdisjoint(ancestors([variable], blockers=random)):
            with graph_lock:
                variable = clone_get_equiv(model.basic_RVs, [variable], False, False, dict(data))[variable]
        results.append(variable)
    return results


def is_random(model: pm.Model, variable: pt.TensorVariable) -> bool:
    """Say whether ``variable`` is a free variable of ``model``, or is computed from one."""
    return not set(model.free_RVs).isdisjoint(ancestors([variable], blockers=set(model.basic_RVs)))

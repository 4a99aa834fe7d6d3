"""The parameters of several variables, and of the links between them, under one set of names."""

from dataclasses import replace
from typing import TYPE_CHECKING

from hamst_pymc.model.names import SHARED, Namespace
from hamst_pymc.model.parts.base import Part
from hamst_pymc.model.priors.distributions import InverseGamma
from hamst_pymc.model.priors.fields import Field
from hamst_pymc.model.priors.unknowns import Unknowns
from hamst_pymc.model.process.equations import Values
from hamst_pymc.runtime.types import Tensors

if TYPE_CHECKING:
    from hamst_pymc.model.base_design import BaseDesign


def _renamed(field: Field, names: Namespace) -> Field:
    """Give a field the whole model's names. Its prior is still to be had only from the variable's own."""
    return replace(
        field,
        name=names.full(field.name),
        sds=tuple(map(names.full, field.sds)),
        dims=(names.dim(field.dims[0]), names.dim(field.dims[1])),
        term_dim=field.term_dim and names.dim(field.term_dim),
    )


class JointUnknowns(Unknowns):
    """Those of the ``parts`` that link a ``design``'s variables, and then each variable's own."""

    def __init__(self, design: "BaseDesign", parts: list[Part]) -> None:
        held = design.options.interventions
        of_links = {name: value for name, value in held.items() if "::" not in name and name not in SHARED}
        super().__init__(design, parts, {}, design.options.changed(interventions=of_links))
        self._members = design.members
        self.interventions = dict(held)
        for member in self._members:
            names = member.names
            own = member.design.unknowns
            self.priors |= names.in_full(own.priors)
            self.fixed |= names.in_full(own.fixed)
            self.as_stated |= names.in_full(own.as_stated)
            self.units |= names.in_full(own.units)
            self.dims |= names.in_full({name: names.dim(dim) for name, dim in own.dims.items()})
            self.coords |= {names.dim(dim): labels for dim, labels in own.coords.items()}
            self.shared += map(names.full, own.shared)
            self.fields += [_renamed(field, names) for field in own.fields]
            self.student_scales = own.student_scales

    def variances(self, raw: Values) -> Tensors:
        """Return the variances that each variable's shares divide its noise into."""
        variances: Tensors = {}
        for member in self._members:
            variances |= member.names.in_full(member.design.unknowns.variances(member.own(raw)))
        return variances

    def conjugate(self) -> dict[str, InverseGamma]:
        """Return the first time's variances. One variable's noise scales only a part of a matrix."""
        own = self._members[0].design.unknowns.conjugate()
        return {name: prior for name, prior in own.items() if name in SHARED}

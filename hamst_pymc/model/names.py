"""The names by which the library knows a model's variables, whatever the model itself calls them."""

import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache

from hamst_pymc.runtime.types import Tensor, Tensors

MISSING = "y_unobserved"  # PyMC's name for the missing cells of y
_ADDED = "added "
_OF_THE_START = ("sigma2_y0", "sigma2_x0", "eta_y0", "eta_x0", "ridge")
# The parameters that several measured variables have in common.
SHARED = frozenset(["alpha", "rho", "eta", "dof", "shock", "echo_memory", "echo_gain", *_OF_THE_START])


def added_name(name: str) -> str:
    """Name a modeller's variable so that no equation can take it for one of its own inputs."""
    return _ADDED + name


def unconstrained_name(name: str) -> str:
    """Name a modeller's free variable on the scale that the sampler moves it on."""
    return f"{name} (unconstrained)"


def is_added(name: str) -> bool:
    """Say whether `added_name` made this name."""
    return name.startswith(_ADDED)


def model_name(name: str, prefix: str = "") -> str:
    """Return what a model calls a variable, if the library's variables were built in the submodel ``prefix``."""
    if is_added(name):
        return name.removeprefix(_ADDED)
    return f"{prefix}::{name}" if prefix else name


def unqualified(name: str) -> str:
    """Return a parameter's name without that of its measured variable."""
    return name.rpartition("::")[2]


@lru_cache(maxsize=512)  # every draw asks this of the same few lists
def _own_names(prefix: str, names: tuple[str, ...]) -> list[tuple[str, str]]:
    kept = [name for name in names if name.startswith(prefix) or name in SHARED or is_added(name)]
    return [(name, name.removeprefix(prefix)) for name in kept]


@dataclass(frozen=True)
class Namespace:
    """The names of one measured variable's parameters among those of several, as in ``pm25::beta``.

    With no ``label``, there is only one variable, and its names stay as they are.
    """

    label: str = ""

    @classmethod
    def of(cls, variable: str) -> "Namespace":
        """Label a ``variable`` without the characters that PyMC or NetCDF reserve."""
        return cls(re.sub(r"[/:\s]+", "_", variable))

    @property
    def prefix(self) -> str:
        """What comes before each of the variable's own names."""
        return f"{self.label}::" if self.label else ""

    def full(self, name: str) -> str:
        """Return what the whole model calls a parameter of this variable."""
        return name if name in SHARED or is_added(name) else self.prefix + name

    def dim(self, name: str) -> str:
        """Return what the whole model calls a dimension of this variable's parameters."""
        return f"{self.label}_{name}" if self.label and name != "time" else name

    def own(self, p: Mapping[str, Tensor]) -> Tensors:
        """Return the entries of ``p`` that this variable has or shares, under its own names."""
        if not self.label:
            return dict(p)
        return {own: p[name] for name, own in _own_names(self.prefix, tuple(p))}

    def in_full(self, p: Mapping[str, Tensor]) -> Tensors:
        """Undo `own`."""
        return {self.full(name): value for name, value in p.items()}

"""The names of the types that the whole package shares."""

from collections.abc import Hashable, Mapping
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]

# A number or a NumPy array, a PyTensor tensor, or a `Traced` array. The model's formulas run on all three, which have
# the same operators and no common class.
type Tensor = Any
type Tensors = dict[str, Tensor]  # by name
type ArrayModule = ModuleType  # numpy or pytensor.tensor, whichever suits the tensors

type Keywords = dict[str, Any]  # arguments, on their way to a function that checks them
type PerVariable[T] = T | Mapping[str, T]  # an option that is one for all variables, or given for each
type Label = Hashable  # of a column, a site or a time, as the user's table has it
type Seed = int | np.random.Generator | np.random.SeedSequence | None

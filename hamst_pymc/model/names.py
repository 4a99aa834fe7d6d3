"""The names by which the library knows a model's variables, whatever the model itself calls them."""

MISSING = "y_unobserved"  # PyMC's name for the missing cells of y
_ADDED = "added "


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

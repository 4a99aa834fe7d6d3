"""Flags that may be given for one variable, as in ``--transform pm25=sqrt``."""

import argparse
import re
from collections.abc import Callable
from typing import Any, NamedTuple

_NAMED = re.compile(r"((?:[^=(]|\([^=)]*\))+)=(.+)")  # an equals sign in brackets belongs to a formula


class Setting(NamedTuple):
    """One value of a flag, and the variable that it is for; None stands for all."""

    variable: str | None
    value: Any


def setting_of(convert: Callable[[str], Any] = str) -> Callable[[str], Setting]:
    """Return argparse's type for ``VALUE`` or ``VARIABLE=VALUE``."""

    def setting(text: str) -> Setting:
        named = _NAMED.fullmatch(text)
        try:
            return Setting(named[1], convert(named[2])) if named else Setting(None, convert(text))
        except ValueError:
            raise argparse.ArgumentTypeError(f"invalid value: {text!r}") from None

    return setting


def resolved(settings: list[Setting], variables: list[str], takes_many: bool) -> Any:
    """Return a flag's keyword: its one value for all, or a dict. A variable's own value replaces that for all."""

    def value(variable: str | None) -> Any:
        own = [setting.value for setting in settings if setting.variable == variable]
        if not own:
            return None
        return own if takes_many and len(own) > 1 else own[-1]

    named = [setting for setting in settings if setting.variable is not None]
    for setting in named:
        if setting.variable not in variables:
            known = f"the variables are {', '.join(variables)}" if variables else "name the variables with --values"
            raise ValueError(f"{setting.variable}={setting.value} is for a variable that there is not; {known}.")
    if not named:
        return value(None)
    each = {variable: value(None) if value(variable) is None else value(variable) for variable in variables}
    return {variable: own for variable, own in each.items() if own is not None}

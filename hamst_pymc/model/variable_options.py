"""From a user's keywords to each variable's options. A keyword is one for all variables, or a dict by variable."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from hamst_pymc.data.notes import listed
from hamst_pymc.data.panel import Panel
from hamst_pymc.data.variables import Data, naming, require_data
from hamst_pymc.model.names import SHARED, Namespace
from hamst_pymc.model.options import SHARED_OPTIONS, Options, options_from, require_known
from hamst_pymc.model.parts.lags import LAGS
from hamst_pymc.model.parts.links import LINKS
from hamst_pymc.runtime.types import Keywords


def by_variable(keyword: str, value: Any, variables: list[str]) -> Keywords:
    """Return a ``keyword``'s value for each of the ``variables`` that it is given for."""
    is_by_site = keyword == "mass" and isinstance(value, Mapping) and value.keys().isdisjoint(variables)
    if not isinstance(value, Mapping) or is_by_site:
        return dict.fromkeys(variables, value)
    if unknown := [name for name in value if name not in variables]:
        raise ValueError(
            f"{keyword}= names {unknown[0]!r}, which is no variable. The variables are {listed(variables)}."
        )
    return dict(value)


def _priors_by_variable(priors: Mapping[str, Any], variables: list[str]) -> tuple[dict[str, Keywords], Keywords]:
    """Split ``priors`` into each variable's and the links'. A bare name stands for every variable's parameter."""
    each: dict[str, Keywords] = {variable: {} for variable in variables}
    links = {}
    prefixes = {Namespace.of(variable).prefix: variable for variable in variables}
    for name, prior in priors.items():
        label, mark, own_name = name.rpartition("::")
        if name in variables and isinstance(prior, Mapping):
            variable, own = name, dict(prior)
        elif mark:
            if label + mark not in prefixes:
                raise ValueError(f"priors= names {name!r}, but the variables' names begin with {listed(prefixes)}.")
            variable, own = prefixes[label + mark], {own_name: prior}
        elif name in (*LINKS, *LAGS) and len(variables) > 1:
            links[name] = prior
            continue
        else:
            for given in each.values():
                given.setdefault(name, prior)
            continue
        if (shared := own.keys() & SHARED) and len(variables) > 1:
            raise ValueError(f"The variables share {min(shared)}. Give its prior once, under its bare name.")
        each[variable] |= own
    return each, links


def _shared_value(keyword: str, values: Keywords, variables: list[str]) -> Any:
    first, *others = values.values()
    if len(values) < len(variables) or not all(np.array_equal(first, other) for other in others):
        raise ValueError(f"The variables are one process, so they share {keyword}=. Give one value for all.")
    return first


def options_for(data: Data, keywords: Mapping[str, Any]) -> Options:
    """Return the options of a panel, or of a dict of panels with each one's own in ``by_variable``."""
    require_data(data)
    if isinstance(data, Panel):
        return options_from(keywords)
    require_known(keywords)
    variables = list(data)
    if len({Namespace.of(variable) for variable in variables}) < len(variables):
        raise ValueError(f"The names {listed(variables)} differ only in spaces, colons or slashes. Rename one.")
    priors, link_priors = _priors_by_variable(keywords.get("priors") or {}, variables)
    each: dict[str, Keywords] = {variable: {"priors": own} for variable, own in priors.items()}
    shared = {}
    for keyword, value in keywords.items():
        values = {} if keyword == "priors" else by_variable(keyword, value, variables)
        if keyword in SHARED_OPTIONS and values:
            shared[keyword] = _shared_value(keyword, values, variables)
        for variable, own in values.items():
            each[variable][keyword] = own
    count = len(variables)
    whole = Options(**shared, priors=link_priors, n_variables=count, fine_grid=False)
    options = {}
    for variable, own in each.items():
        with naming(variable, "An option can be a dict, with an entry for each variable that it is meant for."):
            options[variable] = Options(**own, variable=variable, n_variables=count)
    if len({own.mass_rule for own in options.values()}) > 1:
        raise ValueError("The variables' masses must be all learned, all constant or all given. Change mass=.")
    return whole.changed(by_variable=options) if count > 1 else options[variables[0]]


def with_each(options: Options, change: Callable[[Options], Options]) -> Options:
    """Apply a ``change`` to each variable's options."""
    if not options.by_variable:
        return change(options)
    return options.changed(by_variable={variable: change(own) for variable, own in options.by_variable.items()})


def as_keywords(options: Options, names: list[str]) -> Keywords:
    """Undo `options_for`, for the options of these ``names``."""
    keywords = {name: getattr(options, name) for name in names}
    for name in [name for name in names if options.by_variable and name not in SHARED_OPTIONS]:
        keywords[name] = {variable: getattr(own, name) for variable, own in options.by_variable.items()}
    if options.by_variable and "priors" in names:
        keywords["priors"] = dict(options.priors)
        for variable, own in options.by_variable.items():
            keywords["priors"] |= Namespace.of(variable).in_full(own.priors)
    return keywords

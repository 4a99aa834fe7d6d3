"""A formula's terms. The library formulae parses the text, and nothing in it is ever run as code."""

import re
from collections.abc import Callable, Mapping
from functools import lru_cache
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from hamst_pymc.numerics.kernels.compiled import Array

TREND = "trend"
_FUNCTIONS: dict[str, Callable[..., Any]] = {"log": np.log, "sqrt": np.sqrt, "exp": np.exp, "I": np.positive}
_OPERATORS: dict[str, Callable[..., Any]] = {"+": np.add, "-": np.subtract, "*": np.multiply, "/": np.divide}
_OPERATORS |= {"**": np.power}
_KNOTS, _KNOT_RANGE = 10, (3, 50)
_LANGUAGE = (
    "A formula may hold the panel's names, trend, a * b, a:b, log(x), sqrt(x), exp(x), I(x ** 2), C(x), s(x), "
    "s(x, k=20) and (x | site). Put an unusual name in backticks."
)


class Factor(NamedTuple):
    """One variable of a term. Its ``tree`` is a name, a number, or a function followed by its arguments."""

    label: str
    tree: Any
    categorical: bool = False

    @property
    def is_trend(self) -> bool:
        """Whether it is the time."""
        return self.tree is None

    @property
    def names(self) -> list[str]:
        """The covariates that it reads."""
        return _names(self.tree)

    def values(self, covariates: Mapping[str, Array]) -> Array:
        """Evaluate it."""
        with np.errstate(all="ignore"):
            return _evaluated(self.tree, covariates)


class Formula(NamedTuple):
    """Products of factors; the factors with a spline, each with its number of knots; and those with varying slopes."""

    text: str
    response: str | None
    products: tuple[tuple[Factor, ...], ...]
    splines: tuple[tuple[Factor, int], ...]
    slopes: tuple[Factor, ...]
    has_trend: bool

    @property
    def factors(self) -> list[Factor]:
        """Each factor, once."""
        return list(dict.fromkeys(factor for product in self.products for factor in product))

    @property
    def names(self) -> list[str]:
        """Each covariate that is read, once."""
        return list(dict.fromkeys(name for factor in self.factors for name in factor.names))


def _names(tree: Any) -> list[str]:
    if isinstance(tree, tuple):
        return [name for branch in tree[1:] for name in _names(branch)]
    return [tree] if isinstance(tree, str) else []


def _evaluated(tree: Any, covariates: Mapping[str, Array]) -> Any:
    if isinstance(tree, tuple):
        return (_FUNCTIONS | _OPERATORS)[tree[0]](*(_evaluated(branch, covariates) for branch in tree[1:]))
    return covariates[tree] if isinstance(tree, str) else tree


def _tree(node: Any, term: str) -> Any:
    """Translate one of formulae's unevaluated expressions, or refuse it."""
    if getattr(node, "callee", None) in _FUNCTIONS and len(node.args) == 1 and not node.kwargs:
        return node.callee, _tree(node.args[0], term)
    if getattr(node, "symbol", None) in _OPERATORS:
        if node.symbol == "**" and getattr(node.args[0], "symbol", None) == "-" and len(node.args[0].args) == 1:
            raise ValueError(f"The term {term} is ambiguous. Put the power in brackets, as in -(x ** 2).")
        return node.symbol, *[0.0] * (2 - len(node.args)), *(_tree(own, term) for own in node.args)
    if type(getattr(node, "value", None)) in (int, float):
        return float(node.value)
    if getattr(node, "name", TREND) != TREND:
        return node.name
    if hasattr(node, "name"):
        raise ValueError(f"The term {term} bends the trend. Write trend alone; drift=True models slow change.")
    raise ValueError(f"The term {term} is not allowed, because of {node}. {_LANGUAGE}")


def _factor(component: Any) -> tuple[Factor, int]:
    """Return a factor, and the knots of any spline around it."""
    label, node = str(component.name), getattr(component, "call", None)
    if node is None:
        if getattr(component, "level", None) is not None:
            raise ValueError(f"The term {label} picks a level. {_LANGUAGE}")
        return Factor(label, None if label == TREND else label), 0
    outer, knots = node.callee, 0
    if outer in ("s", "C") and len(node.args) == 1 and node.kwargs.keys() <= ({"k"} if outer == "s" else set()):
        knots = _tree(node.kwargs["k"], label) if node.kwargs else _KNOTS * (outer == "s")
        if outer == "s" and knots not in range(_KNOT_RANGE[0], _KNOT_RANGE[1] + 1):
            raise ValueError(
                f"In the term {label}, k must be a whole number from {_KNOT_RANGE[0]} to {_KNOT_RANGE[1]}."
            )
        node = node.args[0]
    if not _names(tree := _tree(node, label)):
        raise ValueError(f"The term {label} names no covariate. Drop it.")
    return Factor(str(node) if knots else label, tree, outer == "C"), int(knots)


def _described(text: str) -> Any:
    from formulae import model_description  # here, since few fits need it

    if not isinstance(text, str):
        raise TypeError(f"formula={text!r} must be text, such as 's(temperature) + wind'.")
    if power := re.search(r"(?:^|[+~*:|])\s*([\w.]+|`[^`]*`)\s*(?:\*\*|\^)\s*(\d+)(?![^({]*[)}])", text):
        raise ValueError(f"In a formula, {power[0].lstrip('+~*:| ')} is no power. Write I({power[1]} ** {power[2]}).")
    try:
        return model_description(text)
    except Exception as error:  # its parser has many kinds
        raise ValueError(f"The formula {text!r} cannot be read: {str(error).rstrip('.')}. {_LANGUAGE}") from None


@lru_cache
def parsed(text: str | None, covariates: tuple[str, ...]) -> Formula:
    """Return the terms of a formula, after those of some plain ``covariates``."""
    products: list[tuple[Factor, ...]] = [(Factor(name, name),) for name in covariates]
    if not text:
        return Formula("", None, tuple(dict.fromkeys(products)), (), (), False)
    model, splines, slopes = _described(text), dict[Factor, int](), list[Factor]()
    if all(hasattr(term, "components") for term in model.common_terms):
        raise ValueError(f"The formula {text!r} removes the intercept, which the model needs. Drop the 0 or the -1.")
    for term in model.common_terms:
        found = [_factor(component) for component in getattr(term, "components", ())]
        if len(found) > 1 and any(knots for _, knots in found):
            raise ValueError(f"The term {term.name} has a spline in an interaction. Add the spline as its own term.")
        splines |= {factor: knots for factor, knots in found if knots}
        products += [tuple(factor for factor, _ in found)] if found else []
    for term in model.group_terms:
        found = [_factor(component) for component in getattr(term.expr, "components", ())]
        if term.factor.name != "site" or len(found) > 1 or any(knots for _, knots in found):
            raise ValueError(f"The term ({term.name}) is not allowed. One slope can vary by site, as in (wind | site).")
        slopes += [factor for factor, _ in found]
    unique = {frozenset(product): product for product in [*products, *((factor,) for factor in slopes)]}
    for product in unique.values():
        # The columns are centred, so without its margins an interaction would depend on where the data happen to lie.
        if any(frozenset(own) not in unique for own in combinations(product, len(product) - 1) if own):
            labels = [factor.label for factor in product]
            raise ValueError(f"The term {':'.join(labels)} lacks a main effect. Write {' * '.join(labels)}.")
    trend = unique.pop(frozenset([Factor(TREND, None)]), None)
    response = model.response.term.name if model.response else None
    return Formula(
        text, response, tuple(unique.values()), tuple(splines.items()), (*dict.fromkeys(slopes),), bool(trend)
    )

"""A formula's terms. Each variable is read by itself, and the library formulae expands the operators between them."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import lru_cache
from itertools import combinations
from math import comb, inf
from typing import Any, NamedTuple

from hamst_pymc.model.mean.factors import LANGUAGE, NAME, TREND, Factor, Lagged, factor_before_format_4, read_factor

MOST_TERMS = 300
_MOST_CHARACTERS = 20_000
_VARIABLE = re.compile(rf"(?:{NAME})(\s*\()?|(\{{)")
_BRACKET = re.compile(r"`[^`]*`|[(){}]")


class Formula(NamedTuple):
    """A formula's terms. Each of its ``splines`` comes with a number of knots, and its ``slopes`` vary by site."""

    text: str
    response: str | None
    products: tuple[tuple[Factor, ...], ...]
    splines: tuple[tuple[Factor, int], ...]
    slopes: tuple[Factor, ...]
    has_trend: bool
    groups: tuple[Factor, ...] = ()  # categories whose levels have random effects
    offsets: tuple[Factor, ...] = ()

    @property
    def factors(self) -> list[Factor]:
        """The distinct factors of the formula's terms."""
        return list(dict.fromkeys(factor for product in self.products for factor in product))

    @property
    def variables(self) -> list[Factor]:
        """Those factors, the groups and the offsets."""
        return [*self.factors, *self.groups, *self.offsets]

    @property
    def names(self) -> list[str]:
        """The distinct covariates that the formula reads."""
        return list(dict.fromkeys(name for factor in self.variables for name in factor.names))


def _unreadable(text: str, cause: str) -> ValueError:
    return ValueError(f"The formula {text!r} cannot be read: {cause}. {LANGUAGE}")


def _end_of_brackets(text: str, start: int) -> int:
    """Return the index after the bracket that closes the one at ``start``."""
    depth = 0
    for match in _BRACKET.finditer(text, start):
        depth += (match[0] in "({") - (match[0] in ")}")
        if depth == 0:
            return match.end()
    raise _unreadable(text, "a bracket is never closed")


def _outline(text: str) -> tuple[str, dict[str, Factor]]:
    """Return the formula with a plain name in place of each variable, and the variables by those names."""
    outline = ""
    names = dict[tuple[Factor, int], str]()
    done = 0
    while match := _VARIABLE.search(text, done):
        end = _end_of_brackets(text, match.end() - 1) if match[1] or match[2] else match.end()
        factor = read_factor(text[match.start() : end])
        outline += f"{text[done : match.start()]} {names.setdefault((factor, factor.knots), f'v{len(names)}')} "
        if power := re.match(r"\s*(?:\*\*|\^)\s*([\d.]+)", text[end:]):
            typed = text[match.start() : end]
            raise ValueError(f"In a formula, {typed}{power[0]} is no power. Write I({typed} ** {power[1]}).")
        done = end
    outline += text[done:]
    if stray := re.search(r"[^\sv\d+\-*/:()|~]", outline):
        raise _unreadable(text, f"{stray[0]!r} has no meaning between terms, which are joined with +")
    return outline, {name: factor for (factor, _), name in names.items()}


def _count_terms(node: Any) -> float:
    """Bound the number of terms that one of formulae's expressions expands to, without expanding it."""
    if hasattr(node, "expression"):
        return _count_terms(node.expression)
    if not hasattr(node, "left"):
        return _count_terms(node.right) if hasattr(node, "right") else float(not hasattr(node, "value"))
    left = _count_terms(node.left)
    right = _count_terms(node.right)
    operator = node.operator.lexeme
    if max(left, right) > MOST_TERMS:
        return inf
    if operator == "**":
        power: int = getattr(node.right, "value", MOST_TERMS + 1)
        return inf if power > MOST_TERMS else sum(comb(int(left), order) for order in range(1, power + 1))
    return {"*": left + right + left * right, ":": left * right, "/": left + right}.get(operator, left + right)


def _expanded(text: str) -> tuple[Any, Callable[[Any], Factor]]:
    """Return formulae's description of the terms, and the function that gives the factor of each component."""
    from formulae.parser import Parser  # here, since few fits need it
    from formulae.resolver import Resolver
    from formulae.scanner import Scanner
    from formulae.terms import Model

    if len(text) > _MOST_CHARACTERS:
        raise ValueError(f"A formula may have {_MOST_CHARACTERS:,} characters. Pass plain names in covariates=.")
    outline, factors = _outline(text)
    try:
        parser = Parser(Scanner(outline).scan())
        root = parser.parse()
        n_terms = _count_terms(root)
        model = Resolver(root).resolve() if n_terms <= MOST_TERMS else None
    except Exception:  # its parser has many kinds, whose messages speak of the outline
        raise _unreadable(text, "an operator or a bracket is out of place") from None
    if not parser.at_end():
        raise _unreadable(text, "some of it is left over; join the terms with +, and check the brackets")
    if model is None:
        raise ValueError(
            f"The formula {text[:80]!r} expands to over {MOST_TERMS} terms. Keep the interactions that matter, as "
            "(a + b + c) ** 2 keeps those of two variables."
        )
    for name in re.findall(r"-\s*(v\d+)", outline):
        if len(re.findall(rf"\b{name}\b", outline)) == 1:
            raise ValueError(f"The formula removes {factors[name].label}, which it lacks. For a difference, use I().")

    def factor_of(component: Any) -> Factor:
        if component.name not in factors:
            raise ValueError(f"The term {component.name} is not allowed. For arithmetic, write I(2 * x).")
        return factors[component.name]

    return model if isinstance(model, Model) else Model(model), factor_of


def _require_main_effects(products: dict[frozenset[Factor], tuple[Factor, ...]]) -> None:
    """The columns are centred, so without its margins an interaction would depend on where the data happen to lie."""
    for product in products.values():
        if any(frozenset(own) not in products for own in combinations(product, len(product) - 1) if own):
            labels = [factor.label for factor in product]
            raise ValueError(f"The term {':'.join(labels)} lacks a main effect. Write {' * '.join(labels)}.")


@lru_cache
def parsed(text: str | None, covariates: tuple[str, ...], before_format_4: bool = False) -> Formula:
    """Return the terms of a formula, after those of some plain ``covariates``."""
    products: list[tuple[Factor, ...]] = [(Factor(name, name),) for name in covariates]
    if not text:
        return Formula("", None, tuple(dict.fromkeys(products)), (), (), False)
    if not isinstance(text, str):
        raise TypeError(f"formula={text!r} must be text, such as 's(temperature) + wind'.")
    factor_of: Callable[[Any], Factor]
    if before_format_4:
        from formulae import model_description

        model = model_description(text)
        factor_of = factor_before_format_4
    else:
        model, factor_of = _expanded(text)

    def factors_in(term: Any) -> tuple[Factor, ...]:
        return tuple(map(factor_of, getattr(term, "components", ())))

    if all(map(factors_in, model.common_terms)):
        raise ValueError(f"The formula {text!r} removes the intercept, which the model needs. Drop the 0 or the -1.")
    splines = dict[Factor, int]()
    slopes = list[Factor]()
    groups = list[Factor]()
    offsets = list[Factor]()
    for factors in filter(None, map(factors_in, model.common_terms)):
        if len(factors) > 1 and any(factor.knots for factor in factors):
            label = ":".join(factor.label for factor in factors)
            raise ValueError(f"The term {label} has a spline in an interaction. Add the spline as its own term.")
        if any(factor.is_offset for factor in factors):
            if len(factors) > 1:
                raise ValueError(f"The formula {text!r} has an offset in an interaction. Add it as its own term.")
            offsets += factors
            continue
        splines |= {factor: factor.knots for factor in factors if factor.knots}
        products.append(factors)
    for term in model.group_terms:
        factors = factors_in(term.expr)
        by = factors_in(term.factor)
        is_plain = len(by) == 1 and len(factors) <= 1 and not any(own.knots or own.is_offset for own in (*factors, *by))
        if is_plain and by[0].label == "site":
            slopes += factors
        elif is_plain and not factors and isinstance(by[0].tree, str) and not isinstance(by[0].tree, Lagged):
            groups.append(replace(by[0], categorical=True))
        else:
            varying, group = (":".join(factor.label for factor in own) or "1" for own in (factors, by))
            raise ValueError(
                f"The term ({varying} | {group}) is not allowed. One slope can vary by site, as in (wind | site), and "
                "the level can vary by one category, as in (1 | crew)."
            )
    unique = {frozenset(product): product for product in [*products, *((factor,) for factor in slopes)]}
    _require_main_effects(unique)
    trend = unique.pop(frozenset([Factor(TREND, None)]), None)
    response = factors_in(model.response.term)[0].label if model.response else None
    for factor in groups:
        if any(own.tree == factor.tree for product in unique.values() if len(product) == 1 for own in product):
            raise ValueError(f"The formula has both {factor.label} and (1 | {factor.label}). Keep one of them.")
    return Formula(
        text,
        response,
        tuple(unique.values()),
        tuple(splines.items()),
        tuple(dict.fromkeys(slopes)),
        bool(trend),
        tuple(dict.fromkeys(groups)),
        tuple(offsets),
    )

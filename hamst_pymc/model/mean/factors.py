"""One variable of a formula, such as ``log(rain + 1)``. Python parses its arithmetic, but it is never run as code."""

import ast
import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from hamst_pymc.runtime.types import Array

TREND = "trend"
NAME = r"`[^`]*`|(?<![\w.])[^\W\d][\w.]*"  # of a column or a function
LANGUAGE = (
    "A formula may hold the panel's names, trend, a * b, a:b, log(x), sqrt(x), exp(x), I(x ** 2), C(x), s(x), "
    "s(x, k=20), lag(x), lag(x, 7), offset(x), (x | site) and (1 | group). Put an unusual name in backticks."
)
USUAL_KNOTS = 10
FUNCTIONS: dict[str, Callable[..., Array]] = {"log": np.log, "sqrt": np.sqrt, "exp": np.exp, "I": np.positive}
OPERATORS: dict[str, Callable[..., Array]] = {
    "+": np.add,
    "-": np.subtract,
    "*": np.multiply,
    "/": np.divide,
    "**": np.power,
}
_SYMBOLS = {ast.Add: "+", ast.UAdd: "+", ast.Sub: "-", ast.USub: "-", ast.Mult: "*", ast.Div: "/", ast.Pow: "**"}
_FEWEST_KNOTS = 3
_MOST_KNOTS = 50
_MOST_NODES = 400
_LONGEST_LAG = 10_000

type Tree = str | float | tuple[Any, ...]  # a name, a number, or a function's name followed by its arguments


class Lagged(str):
    """The name of a covariate's value so many ``steps`` before. It is read from the covariate ``source``."""

    source: str
    steps: int

    def __new__(cls, source: str, steps: int) -> "Lagged":
        """Combine a lag of a lag into one."""
        if isinstance(source, Lagged):
            steps += source.steps
            source = source.source
        name = super().__new__(cls, f"lag({source})" if steps == 1 else f"lag({source}, {steps})")
        name.source = source
        name.steps = steps
        return name

    def __getnewargs__(self) -> tuple[str, int]:  # type: ignore[override]
        return self.source, self.steps


def source_of(name: str) -> str:
    """Name the covariate that a variable is read from."""
    return name.source if isinstance(name, Lagged) else name


def _lagged(tree: Tree, steps: int) -> Tree:
    if isinstance(tree, tuple):
        return tree[0], *(_lagged(branch, steps) for branch in tree[1:])
    return Lagged(tree, steps) if isinstance(tree, str) else tree


@dataclass(frozen=True)
class Factor:
    """A variable, labelled as it was typed. The time has no ``tree``. With ``knots``, it has a spline."""

    label: str = field(compare=False)
    tree: Tree | None
    categorical: bool = False
    knots: int = field(default=0, compare=False)
    is_offset: bool = False

    @property
    def is_trend(self) -> bool:
        """Whether this factor is the trend in time."""
        return self.tree is None

    @property
    def names(self) -> list[str]:
        """The covariates that this factor reads."""
        return _names(self.tree)

    def values(self, covariates: Mapping[str, Array]) -> Array:
        """Evaluate the factor on these covariates."""
        with np.errstate(all="ignore"):
            return _evaluated(self.tree, covariates)


def _names(tree: Tree | None) -> list[str]:
    if isinstance(tree, tuple):
        return [name for branch in tree[1:] for name in _names(branch)]
    return [tree] if isinstance(tree, str) else []


def _evaluated(tree: Tree | None, covariates: Mapping[str, Array]) -> Any:
    if isinstance(tree, tuple):
        return (FUNCTIONS | OPERATORS)[tree[0]](*[_evaluated(branch, covariates) for branch in tree[1:]])
    return covariates[tree] if isinstance(tree, str) else tree


class _Expression:
    """A variable's ``text`` as Python reads it. Names are numbered first, since a column may be ``yield``."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.names = dict[str, str]()
        self.source = re.sub(NAME, self._numbered, f"I({text[1:-1]})" if text.startswith("{") else text)
        try:
            if "#" in self.source:
                raise SyntaxError("it holds a comment")
            self.root = ast.parse(self.source, mode="eval").body
        except (SyntaxError, ValueError, RecursionError, MemoryError):
            raise ValueError(f"The term {text} cannot be read. {LANGUAGE}") from None
        if sum(1 for _ in ast.walk(self.root)) > _MOST_NODES:
            raise ValueError(f"The term {text[:40]}… is too long. Compute it as a column of the table.")

    def _numbered(self, match: re.Match[str]) -> str:
        key = f"n{len(self.names)}"
        self.names[key] = match[0]
        return key

    def typed(self, node: ast.expr) -> str:
        """Return a node as it was typed."""
        return re.sub(NAME, lambda match: self.names[match[0]], ast.get_source_segment(self.source, node) or "")

    def callee(self, node: ast.expr) -> str | None:
        """Name the function that a node calls with one plain argument, if it does."""
        return self.typed(node.func) if isinstance(node, ast.Call) and len(node.args) == 1 else None

    def _steps(self, rest: list[ast.expr], named: list[ast.keyword]) -> int:
        """Read a lag's further arguments."""
        given = [self.tree(node) for node in (*rest, *(own.value for own in named))] or [1]
        is_misnamed = any(self.names.get(str(own.arg)) != "k" for own in named)
        steps = given[0]
        if is_misnamed or given[1:] or isinstance(steps, str | tuple) or steps not in range(1, _LONGEST_LAG):
            raise ValueError(f"In the term {self.text}, a lag must be a whole number of steps from 1, as in lag(x, 7).")
        return int(steps)

    def tree(self, node: ast.expr) -> Tree:
        """Translate a node, or refuse it."""
        match node:
            case ast.Name(id=key) if self.names[key] == TREND:
                raise ValueError(
                    f"The term {self.text} bends the trend. Write trend alone; drift=True models slow change."
                )
            case ast.Name(id=key):
                return self.names[key].strip("`")
            case ast.Constant(value=int() | float() as number) if number < 1e300:
                return float(number)
            case ast.BinOp(left=left, op=operator, right=right) if type(operator) in _SYMBOLS:
                return _SYMBOLS[type(operator)], self.tree(left), self.tree(right)
            case ast.UnaryOp(op=operator, operand=operand) if type(operator) in _SYMBOLS:
                return _SYMBOLS[type(operator)], 0.0, self.tree(operand)
            case ast.Call(args=[argument], keywords=[]) if self.callee(node) in FUNCTIONS:
                return self.callee(node), self.tree(argument)
            case ast.Call(func=function, args=[argument, *rest], keywords=named) if self.typed(function) == "lag":
                return _lagged(self.tree(argument), self._steps(rest, named))
        raise ValueError(f"The term {self.text} is not allowed, because of {self.typed(node)}. {LANGUAGE}")


def read_factor(text: str) -> Factor:
    """Read one variable: a name, a call such as ``s(wind, k=5)``, or arithmetic in braces."""
    if re.fullmatch(NAME, text):
        return Factor(text.strip("`"), None if text == TREND else text.strip("`"))
    expression = _Expression(text)
    node = expression.root
    label = text.replace("`", "")
    knots = 0
    outer = expression.callee(node)
    if isinstance(node, ast.Call):
        keywords = {expression.names.get(str(own.arg)): own.value for own in node.keywords}
        if outer == "s" and keywords.keys() <= {"k"} and len(node.keywords) <= 1:
            given = expression.tree(keywords["k"]) if keywords else USUAL_KNOTS
            if isinstance(given, str | tuple) or given not in range(_FEWEST_KNOTS, _MOST_KNOTS + 1):
                raise ValueError(f"In the term {text}, k must be a whole number from {_FEWEST_KNOTS} to {_MOST_KNOTS}.")
            node = node.args[0]
            knots = int(given)
            label = expression.typed(node).replace("`", "")
        elif outer in ("C", "offset") and not keywords:
            node = node.args[0]
    tree = expression.tree(node)
    if not _names(tree):
        raise ValueError(f"The term {text} names no covariate. Drop it.")
    return Factor(label, tree, outer == "C", knots, outer == "offset")


def factor_before_format_4(component: Any) -> Factor:
    """Read a variable of a fit saved in an earlier format. formulae parsed those, with its own precedence."""

    def tree(node: Any) -> Tree:
        if hasattr(node, "callee"):
            return node.callee, tree(node.args[0])
        if hasattr(node, "symbol"):
            return node.symbol, *[0.0] * (2 - len(node.args)), *map(tree, node.args)
        return float(node.value) if hasattr(node, "value") else node.name

    label = str(component.name)
    call = getattr(component, "call", None)
    if call is None:
        return Factor(label, None if label == TREND else label)
    if call.callee == "s":
        knots = int(call.kwargs["k"].value) if call.kwargs else USUAL_KNOTS
        return Factor(str(call.args[0]), tree(call.args[0]), knots=knots)
    return Factor(label, tree(call.args[0] if call.callee == "C" else call), call.callee == "C")

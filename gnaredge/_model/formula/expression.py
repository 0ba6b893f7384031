"""A factor of a formula in standard form, and the interpreter that evaluates it.

In standard form every name is resolved: data are read by the calls in `LEAVES`, the functions in
`FUNCTIONS` go by those keys, and constants are written out. Whatever else the caller's namespace
supplied is in `objects`. An expression without such objects, built from the syntax that `unsavable`
allows, can be saved, and is evaluated without running any code but that of `FUNCTIONS`.
"""

import ast
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from patsy import builtins as patsy_builtins

from gnaredge._tools.limits import MAX_LAG
from gnaredge._tools.types import Floats


class Categorical(NamedTuple):
    """What `C` returns."""

    data: Any
    contrast: Any = None
    levels: Any = None


class Leaf(NamedTuple):
    """Data that an expression reads, `lag` periods earlier, or later if that is negative."""

    kind: str
    argument: Any
    lag: int


LEAVES = ("Q", "time", "source", "target", "trend", "season", "workdays")
NUMPY = (
    *("log", "log1p", "log2", "log10", "exp", "expm1", "sqrt", "square", "power", "abs", "sign"),
    *("sin", "cos", "tanh", "arcsinh", "floor", "ceil", "minimum", "maximum", "clip", "where"),
    "isin",
)
PATSY = (
    *("I", "center", "standardize", "bs", "cr", "cc", "te"),
    *("Treatment", "Sum", "Diff", "Helmert", "Poly"),
)
FUNCTIONS: dict[str, Any] = {
    "C": Categorical,
    **{name: getattr(np, name) for name in NUMPY},
    **{name: getattr(patsy_builtins, name) for name in PATSY},
}
# pandas is retiring these spellings, and a saved fit must outlive them.
_RESPELT = {"dayofweek": "day_of_week", "weekday": "day_of_week", "dayofyear": "day_of_year"}
_ATTRIBUTES = {
    *("dt", "year", "quarter", "month", "day", "hour", "minute"),
    *("day_of_week", "day_of_year", "days_in_month", *_RESPELT),
}
# Through numpy, a power cannot grow an integer without bound, nor a product a list.
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: np.multiply,
    ast.Div: np.true_divide,
    ast.FloorDiv: np.floor_divide,
    ast.Mod: np.mod,
    ast.Pow: np.float_power,
    ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_,
    ast.BitXor: operator.xor,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
    ast.Invert: operator.invert,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
}
_PLAIN = (ast.Constant, ast.List, ast.Tuple, ast.Call, ast.Name, ast.Attribute)
_GLUE = (ast.keyword, ast.Load, ast.operator, ast.unaryop, ast.cmpop)
_MOST_KNOTS = 1_000
# patsy.stateful_transform marks its functions so, users' own included.
_STATEFUL = "__patsy_stateful_transform__"


class _Stateful:
    """Stands for a user's stateful transform in a pickle."""

    def __init__(self, kind: type) -> None:
        self.__name__ = kind.__name__
        setattr(self, _STATEFUL, kind)


@dataclass(frozen=True, eq=False)
class Expression:
    """A factor's code. `learnt` holds the training sample of each stateful transform in turn."""

    code: str
    objects: Mapping[str, Any] = field(default_factory=dict)
    learnt: tuple[tuple[Floats, ...], ...] = ()

    @cached_property
    def tree(self) -> ast.expr:
        return ast.parse(self.code, mode="eval").body

    @cached_property
    def leaves(self) -> list[Leaf]:
        return list(dict.fromkeys(_leaves(self.tree, 0)))

    def __reduce__(self) -> tuple[Any, ...]:
        # The function around a stateful transform cannot be pickled, but its class can.
        classes = {name: getattr(thing, _STATEFUL, None) for name, thing in self.objects.items()}
        stateful = {name: _Stateful(kind) for name, kind in classes.items() if kind is not None}
        return Expression, (self.code, {**self.objects, **stateful}, self.learnt)

    def unsavable(self) -> str | None:
        """Return what keeps the expression from being saved, if anything does."""
        for thing in self.objects.values():
            return f"{getattr(thing, '__name__', type(thing).__name__)!r} from your namespace"
        for node in ast.walk(self.tree):
            if isinstance(node, ast.Name) and node.id not in (*LEAVES, "lag", *FUNCTIONS):
                return f"the name {node.id!r}"
            if isinstance(node, ast.Attribute) and node.attr not in _ATTRIBUTES:
                return f"'.{node.attr}'"
            if isinstance(node, ast.Call) and not isinstance(node.func, ast.Name):
                return f"the method {getattr(node.func, 'attr', '')!r}"
            if not (isinstance(node, _GLUE) or _is_interpreted(node)):
                return f"Python syntax of the kind {type(node).__name__}"
        return None

    def evaluate(self, data: Mapping[Leaf, pd.Series]) -> tuple[Any, "Expression"]:
        """Return the value, and the expression with whatever it learnt for the first time."""
        run = _Interpreter(self, data)
        with np.errstate(all="ignore"):
            value = run.value(self.tree, 0)
        return value, Expression(self.code, self.objects, tuple(run.learnt))


class _Interpreter:
    def __init__(self, expression: Expression, data: Mapping[Leaf, pd.Series]) -> None:
        self._names = {**FUNCTIONS, **expression.objects}
        self._data = data
        self._stateful_calls = 0
        self.learnt = list(expression.learnt)

    def value(self, node: Any, lag: int) -> Any:
        if not _is_interpreted(node):
            return self._python(node, lag)
        if isinstance(node, ast.Constant):
            return node.value
        if isinstance(node, ast.Name):
            return self._names[node.id]
        if isinstance(node, ast.List | ast.Tuple):
            items = [self.value(item, lag) for item in node.elts]
            return items if isinstance(node, ast.List) else tuple(items)
        if isinstance(node, ast.Attribute):
            of_dates = isinstance(node.value, ast.Attribute) and node.value.attr == "dt"
            name = _RESPELT.get(node.attr, node.attr) if of_dates else node.attr
            return getattr(self.value(node.value, lag), name)
        if isinstance(node, ast.Call):
            return self._call(node, lag)
        operation, operands = _operation(node)
        return _OPERATORS[operation](*(self.value(operand, lag) for operand in operands))

    def _call(self, node: ast.Call, lag: int) -> Any:
        name = called(node)
        if name in LEAVES:
            return self._data[_leaf(node, lag)].copy()
        if name == "lag":
            return self.value(node.args[0], lag + _lag(node))
        function = self.value(node.func, lag)
        args = [self.value(argument, lag) for argument in node.args]
        options = {str(keyword.arg): self.value(keyword.value, lag) for keyword in node.keywords}
        stateful = getattr(function, _STATEFUL, None)
        if stateful is None:
            return function(*args, **options)
        return self._transformed(stateful(), args, options)

    def _transformed(self, state: Any, args: list[Any], options: dict[str, Any]) -> Any:
        """Apply a stateful transform. Its state cannot be pickled, so it is learnt each time."""
        for size in (*args[1:3], options.get("df"), options.get("degree")):
            if isinstance(size, int | float | np.number) and size > _MOST_KNOTS:
                raise ValueError(f"a spline can have at most {_MOST_KNOTS:,} columns")
        data = [
            i for i, argument in enumerate(args) if isinstance(argument, pd.Series | np.ndarray)
        ]
        for i in data:
            args[i] = np.array(args[i], dtype=np.float64)
        widths = [args[i].shape[-1] for i in data if args[i].ndim > 1]
        if np.prod(widths, dtype=float) > _MOST_KNOTS and type(state).__name__ == "TE":
            raise ValueError(f"a spline can have at most {_MOST_KNOTS:,} columns")
        if self._stateful_calls == len(self.learnt):
            self.learnt.append(tuple(args[i].copy() for i in data))
        sample = dict(zip(data, self.learnt[self._stateful_calls], strict=True))
        self._stateful_calls += 1
        state.memorize_chunk(*(sample.get(i, given) for i, given in enumerate(args)), **options)
        state.memorize_finish()
        return state.transform(*args, **options)

    def _python(self, node: ast.expr, lag: int) -> Any:
        """Leave other syntax to Python. `unsavable` keeps it out of saved files."""

        def reader(kind: str) -> Callable[..., pd.Series]:
            return lambda argument=None: self._data[Leaf(kind, argument, lag)].copy()

        names = {**self._names, **{kind: reader(kind) for kind in LEAVES}}
        return eval(compile(ast.Expression(node), "<formula>", "eval"), names)


def called(node: ast.AST) -> str | None:
    """Return the plain name that a node calls, if it is such a call."""
    return node.func.id if isinstance(node, ast.Call) and isinstance(node.func, ast.Name) else None


def _operation(node: Any) -> tuple[type, list[ast.expr]]:
    if isinstance(node, ast.BinOp):
        return type(node.op), [node.left, node.right]
    if isinstance(node, ast.UnaryOp):
        return type(node.op), [node.operand]
    if isinstance(node, ast.Compare) and len(node.ops) == 1:
        return type(node.ops[0]), [node.left, *node.comparators]
    return type(None), []


def _is_interpreted(node: ast.AST) -> bool:
    unpacks = (
        isinstance(child, ast.Starred) or (isinstance(child, ast.keyword) and child.arg is None)
        for child in ast.iter_child_nodes(node)
    )
    return (isinstance(node, _PLAIN) or _operation(node)[0] in _OPERATORS) and not any(unpacks)


def _leaf(node: Any, lag: int) -> Leaf:
    return Leaf(node.func.id, ast.literal_eval(node.args[0]) if node.args else None, lag)


def _lag(node: Any) -> int:
    lag = ast.literal_eval(node.args[1])
    if not isinstance(lag, int) or abs(lag) > MAX_LAG:
        raise ValueError(f"{lag!r} is not a lag")
    return lag


def _leaves(node: Any, lag: int) -> Iterator[Leaf]:
    if called(node) in LEAVES:
        yield _leaf(node, lag)
    elif called(node) == "lag":
        yield from _leaves(node.args[0], lag + _lag(node))
    else:
        for child in ast.iter_child_nodes(node):
            yield from _leaves(child, lag)

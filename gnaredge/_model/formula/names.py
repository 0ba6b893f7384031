"""Resolve the names in a factor against the table and the caller's namespace."""

import ast
import builtins
import copy
import itertools
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import patsy
from patsy import builtins as patsy_builtins

from gnaredge._data.holidays import read_holidays
from gnaredge._model.formula.expression import FUNCTIONS, NUMPY, Expression, called
from gnaredge._model.formula.long_table import Keys
from gnaredge._tools.checks import first_five, integer, is_sequence, nearest
from gnaredge._tools.limits import MAX_LAG
from gnaredge.errors import FormulaError, LimitError, SpecificationError

WHOLE_TERMS = ("own", "nbr", "edge_effects", "edge_trends", "time_effects")
_SHIFTS = ("lag", "lead")
_CALLS = ("Q", *_SHIFTS, "diff", "trend", "season", "workdays")
_PATSY = {name: getattr(patsy_builtins, name) for name in patsy_builtins.__all__}
_KEYS = {id(function): name for name, function in FUNCTIONS.items()}
_KEYS |= {id(_PATSY["C"]): "C", id(abs): "abs"}
_ABSENT = object()


class UnknownWordError(ValueError):
    """A mistake that lies in one word of a factor."""

    def __init__(self, message: str, word: str) -> None:
        super().__init__(message)
        self.word = word


def formula_error(message: str, text: str, start: int, end: int) -> FormulaError:
    """Return an error that underlines a part of the formula."""
    return FormulaError(f"{message}\n    {text}\n    {' ' * start}{'^' * max(end - start, 1)}")


@contextmanager
def errors_at(factor: Any) -> Iterator[None]:
    """Turn whatever goes wrong with one of patsy's factors into an error that points at it."""
    try:
        yield
    except (FormulaError, LimitError):
        raise
    except Exception as error:  # A factor may call any function, which may raise anything.
        text, start, end = factor.origin.code, factor.origin.start, factor.origin.end
        message = str(getattr(error, "message", error))
        if isinstance(error, UnknownWordError):
            found = re.search(rf"(?<!\w){re.escape(error.word)}(?!\w)", text[start:end])
            start, end = (start + found.start(), start + found.end()) if found else (start, end)
        elif not type(error).__module__.startswith("gnaredge"):
            message = f"{factor.code} cannot be evaluated ({type(error).__name__}: {message})."
            if "|" in factor.code and isinstance(error, TypeError):
                message += (
                    " Fixed effects do not follow a bar: add edge_effects(), time_effects() or "
                    "time_effects('source') with +."
                )
        raise formula_error(message, text, start, end) from error


def syntax_tree(factor: Any) -> ast.expr:
    """Parse the code of one of patsy's factors."""
    try:
        return ast.parse(str(factor.code).strip(), mode="eval").body
    except SyntaxError:
        raise SpecificationError(
            f"{factor.code} is not a term. Join terms with +, and write a column whose name has "
            'spaces or signs as Q("its name").'
        ) from None


@dataclass(frozen=True, eq=False)
class Environment:
    """The evaluation environment: the table's columns, then the caller's namespace.

    An array from the namespace that is as long as `frame` is added to it as a column.
    """

    frame: pd.DataFrame
    keys: Keys
    namespace: Mapping[str, Any]

    def find(self, name: str, calling: bool = False) -> Any:
        """Return what a name outside the table stands for. A call skips what is not callable."""
        for names in self.namespace, _PATSY, {"np": np}, vars(builtins):
            if name in names and (not calling or callable(names[name])):
                return names[name]
        return _ABSENT

    def is_ours(self, name: str | None) -> bool:
        """Tell whether a call is one of ours. The user's own lead() or diff() comes first."""
        if name in ("lead", "diff"):
            return any(self.find(name, calling=True) is each for each in (_ABSENT, np.diff))
        return name in _CALLS

    def constant(self, node: ast.expr) -> Any:
        """Evaluate an argument that does not read the table."""
        return Resolver(self, None).expression(node).evaluate({})[0]

    def reads(self, node: ast.expr, response: str) -> bool:
        """Tell whether an argument reads the table. Lags from the namespace come first."""
        if isinstance(node, ast.Starred):
            return False
        with suppress(Exception):  # It may call any function, which may raise anything.
            lags = np.asarray(self.constant(node))
            if lags.dtype.kind == "i" and lags.size < len(self.frame):
                return False
        return bool(Resolver(self, response).expression(node).leaves)

    def arguments(self, call: Any, *options: str) -> tuple[list[Any], dict[str, Any]]:
        """Evaluate the arguments of one of our own calls, which takes these keywords."""
        for keyword in call.keywords:
            if keyword.arg not in options:
                valid = f" It takes {', '.join(options) or 'none'}."
                raise UnknownWordError(
                    f"{call.func.id}() has no option {keyword.arg!r}."
                    f"{nearest(keyword.arg, options) or valid}",
                    str(keyword.arg),
                )
        given = {keyword.arg: self.constant(keyword.value) for keyword in call.keywords}
        return self.constant(ast.List(call.args, ast.Load())), given


def one_lag_each(terms: Sequence[Any], env: Environment) -> list[Any]:
    """Return patsy's terms with each lag(x, 1, 2) written out as lag(x, 1) + lag(x, 2)."""

    def alternatives(factor: Any) -> list[Any]:
        with errors_at(factor):
            tree = syntax_tree(factor)
            call: Any
            for call in ast.walk(tree):
                if called(call) not in _SHIFTS or not env.is_ours(called(call)):
                    continue
                given = env.constant(ast.List(call.args[1:], ast.Load()))
                if len(given) > 1 or any(map(is_sequence, given)):
                    found = []
                    for lag in (one for each in given for one in as_list(each)):
                        call.args[1:] = [ast.Constant(integer("A lag", lag, 0, MAX_LAG))]
                        found += alternatives(patsy.EvalFactor(ast.unparse(tree), factor.origin))
                    return found or [factor]
        return [factor]

    products = (itertools.product(*map(alternatives, term.factors)) for term in terms)
    return [patsy.Term(factors) for product in products for factors in product]


def as_list(value: Any) -> list[Any]:
    return list(value) if is_sequence(value) else [value]


class Resolver(ast.NodeTransformer):
    """Rewrites a factor in standard form. Without a `response`, it does not see the table."""

    def __init__(self, env: Environment, response: str | None) -> None:
        self._scope, self._response = env, response
        self._columns = [] if response is None else list(env.frame.columns)
        self._objects: dict[str, Any] = {}
        self._bound: set[str] = set()

    def expression(self, node: ast.expr) -> Expression:
        for child in ast.walk(node):
            if isinstance(child, ast.arg):
                self._bound.add(child.arg)
            elif isinstance(child, ast.Name) and isinstance(child.ctx, ast.Store):
                self._bound.add(child.id)
        return Expression(ast.unparse(self.visit(copy.deepcopy(node))), self._objects)

    def visit_Name(self, node: ast.Name) -> ast.expr:
        if node.id in self._bound:
            return node
        if node.id in self._columns:
            return self._column(node.id)
        if node.id == "trend" and self._response is not None:
            return _call("trend")
        found = self._find(node.id, calling=False)
        frame = self._scope.frame
        is_array = isinstance(found, pd.Series | np.ndarray) and found.shape == (len(frame),)
        if is_array and self._response is not None:
            # A Series in another order than the table is matched by its index.
            labelled = isinstance(found, pd.Series) and found.index.is_unique
            aligned = labelled and frame.index.isin(found.index).all()
            frame[node.id] = found if aligned or isinstance(found, np.ndarray) else found.array
            return _call("Q", node.id)
        return self._embedded(found)

    def visit_Attribute(self, node: ast.Attribute) -> ast.AST:
        root, *path = ast.unparse(node).split(".")
        is_data = root in self._columns or root in self._bound or root == "trend"
        if is_data or not all(part.isidentifier() for part in (root, *path)):
            return self.generic_visit(node)
        found = self._find(root, calling=False)
        for part in path:
            if not hasattr(found, part):
                hint = nearest(part, dir(found))
                raise UnknownWordError(f"{root} has no {part!r}.{hint}", part)
            found = getattr(found, part)
        return self._embedded(found)

    def visit_Call(self, node: ast.Call) -> ast.AST:
        name = called(node)
        if name is None or name in self._bound:
            return self.generic_visit(node)
        if name in WHOLE_TERMS:
            raise UnknownWordError(
                f"{name}() is a term by itself, and cannot be part of an expression. For "
                "coefficients by group, pass groups=."
                + " A covariate's expression goes inside, as in nbr(lag(price))."
                * (name == "nbr"),
                name,
            )
        if self._scope.is_ours(name) and self._response is not None:
            if name == "diff":
                return self._differenced(node)
            return self._shifted(name, node) if name in _SHIFTS else self._reading(name, node)
        function = self._embedded(self._find(name, calling=True))
        node.func = ast.Constant(None)
        self.generic_visit(node)
        node.func = function
        return node

    def _shifted(self, name: str, node: ast.Call) -> ast.expr:
        if not 1 <= len(node.args) <= 2 or node.keywords:
            raise SpecificationError(
                f"{name}() takes a covariate and its {name}s, as in {name}(fuel, 1, 2)."
            )
        given = self._scope.constant(ast.List(node.args[1:], ast.Load())) or [1]
        lag = integer(f"A {name}", given[0], 0, MAX_LAG)
        return _lag_call(self.visit(node.args[0]), lag if name == "lag" else -lag)

    def _differenced(self, node: ast.Call) -> ast.expr:
        if len(node.args) != 1 or node.keywords:
            raise SpecificationError(
                "diff() takes one covariate. For a longer difference, write I(x - lag(x, 12))."
            )
        inner = self.visit(node.args[0])
        # A condition, such as x > 0, is a truth value, which numpy does not subtract.
        now = ast.BinOp(ast.Constant(1.0), ast.Mult(), inner)
        return ast.BinOp(now, ast.Sub(), _lag_call(inner, 1))

    def _reading(self, name: str, node: ast.Call) -> ast.expr:
        options = {"season": ("period",), "workdays": ("holidays",)}.get(name, ())
        args, keywords = self._scope.arguments(node, *options)
        given = [*args, *keywords.values()]
        most = int(name != "trend")
        if len(given) > most or (name == "Q" and not given):
            raise SpecificationError(f"{name}() takes {('no', 'one')[most]} argument.")
        if name == "Q":
            if not isinstance(given[0], str) or given[0] not in self._columns:
                raise UnknownWordError(self._unknown(given[0], False), str(given[0]))
            return self._column(given[0])
        if name == "workdays":
            return _call(name, read_holidays(given[0] if given else ()))
        return _call(name, *(integer("period", period, 2) for period in given))

    def _column(self, name: str) -> ast.expr:
        if name == self._response:
            raise UnknownWordError(
                f"{name!r} is the response. Its past enters through own() and nbr().", name
            )
        roles = {key: role for role, key in vars(self._scope.keys).items()}
        return _call(roles[name]) if name in roles else _call("Q", name)

    def _find(self, name: str, calling: bool) -> Any:
        found = self._scope.find(name, calling)
        if found is _ABSENT:
            raise UnknownWordError(self._unknown(name, calling), name)
        return found

    def _unknown(self, name: object, calling: bool) -> str:
        if calling:
            functions = [*WHOLE_TERMS, *_CALLS, *_PATSY, *(f"np.{known}" for known in NUMPY)]
            return f"There is no term or function {name!r}.{nearest(name, functions)}"
        if name in (*WHOLE_TERMS, *_CALLS):
            return f"{name} needs parentheses, as in {name}({'1' * (name in ('own', 'nbr'))})."
        if self._response is None:
            return f"There is no variable {name!r}. Put text in quotes."
        listed = f" The columns are {first_five(map(repr, self._columns), len(self._columns))}."
        return f"There is no column {name!r}.{nearest(name, [*self._columns, 'trend']) or listed}"

    def _embedded(self, thing: Any) -> ast.expr:
        if id(thing) in _KEYS:
            return ast.Name(_KEYS[id(thing)], ast.Load())
        if isinstance(thing, np.number | np.bool_ | np.str_):
            thing = thing.item()
        if _is_literal(thing):
            return ast.parse(repr(thing), mode="eval").body
        name = f"_{len(self._objects)}"
        mutable = isinstance(thing, list | dict | set | np.ndarray | pd.Series)
        self._objects[name] = copy.copy(thing) if mutable else thing
        return ast.Name(name, ast.Load())


def _call(name: str, *args: Any) -> ast.expr:
    return ast.Call(ast.Name(name, ast.Load()), [ast.Constant(arg) for arg in args], [])


def _lag_call(node: ast.expr, lag: int) -> ast.expr:
    return ast.Call(ast.Name("lag", ast.Load()), [node, ast.Constant(lag)], [])


def _is_literal(thing: Any) -> bool:
    if type(thing) in (list, tuple):
        return all(map(_is_literal, thing))
    finite = type(thing) is float and math.isfinite(thing)
    return thing is None or finite or type(thing) in (bool, int, str)

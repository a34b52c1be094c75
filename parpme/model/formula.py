"""Formulas from case files. Python's parser reads them; nothing is ever passed to eval."""

import ast
import functools
import re
import unicodedata
import warnings
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from parpme import scope
from parpme.errors import InputError, suggest
from parpme.model.cell_field import CellField
from parpme.model.grid import AXES
from parpme.model.series import Interpolant
from parpme.model.typography import plain_formula

MAX_LENGTH = 10_000
MAX_DEPTH = 200

Evaluator = Callable[[dict[str, Any]], Any]


def _special(name: str) -> Callable[[Any], Any]:
    def function(x: Any) -> Any:
        import scipy.special  # Late: it would add a tenth of a second to every start.

        return getattr(scipy.special, name)(x)

    return function


def _real(x: Any) -> Any:
    return x.astype(float) if x.dtype == bool else x


def _multiply(a: Any, b: Any) -> Any:
    """A product in which a comparison masks the other factor, even where that is not finite."""
    if a.dtype == bool and b.dtype == bool:
        return a & b
    if b.dtype == bool:
        a, b = b, a
    return np.where(a, b, 0.0) if a.dtype == bool else a * b


def _power(base: Any, exponent: Any) -> Any:
    return base * base if exponent.ndim == 0 and exponent == 2 else np.power(base, exponent)


_PLAIN = "abs sign sqrt cbrt exp expm1 log log1p log2 log10 floor ceil sin cos tan sinh cosh tanh"
_INVERSES = "sin cos tan sinh cosh tanh"
# Name: (function, number of arguments). None stands for two or more.
FUNCTIONS: dict[str, tuple[Callable[..., Any], int | None]] = {
    **{name: (getattr(np, name), 1) for name in _PLAIN.split()},
    **{arc + name: (getattr(np, "arc" + name), 1) for name in _INVERSES.split() for arc in ("a", "arc")},
    **{name: (_special(name), 1) for name in ("erf", "erfc", "gamma")},
    **dict.fromkeys(("min", "minimum"), (lambda *x: functools.reduce(np.minimum, x), None)),
    **dict.fromkeys(("max", "maximum"), (lambda *x: functools.reduce(np.maximum, x), None)),
    **dict.fromkeys(("atan2", "arctan2"), (np.arctan2, 2)),
    **dict.fromkeys(("pow", "power"), (_power, 2)),
    "ln": (np.log, 1),
    "hypot": (np.hypot, 2),
    "where": (np.where, 3),
}
RESERVED = {*FUNCTIONS, *AXES, "r", "t", "h", "u", "pi", "e"}

_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: np.add, ast.Sub: np.subtract, ast.Div: np.divide, ast.Pow: _power, ast.Mod: np.mod,
    ast.FloorDiv: np.floor_divide, ast.USub: np.negative, ast.UAdd: np.positive, ast.Not: np.logical_not,
    ast.Invert: np.logical_not, ast.And: np.logical_and, ast.Or: np.logical_or, ast.BitAnd: np.logical_and,
    ast.BitOr: np.logical_or, ast.Lt: np.less, ast.LtE: np.less_equal, ast.Gt: np.greater,
    ast.GtE: np.greater_equal, ast.Eq: np.equal, ast.NotEq: np.not_equal,
}  # fmt: skip


class Formula:
    """A formula that is called with one argument for each of its `variables`.

    Where the variables include coordinates, `r` is the distance from the origin. Among the `constants` may be series,
    which it can call, and fields, which are functions of the coordinates.

    Attributes
    ----------
    uses, series, fields
        The variables, the series and the fields that it depends on.
    """

    broadcasts = True

    def __init__(self, text: str, variables: Sequence[str] = (), constants: Mapping[str, Any] | None = None) -> None:
        self.text = text
        self.variables = tuple(variables)
        self._constants = {"pi": np.pi, "e": np.e, **(constants or {})}
        self._axes = [name for name in self.variables if name in AXES]
        self.uses: set[str] = set()
        self.series: dict[str, Interpolant] = {}
        self.fields: dict[str, CellField] = {}
        self._tree = _parse(text)
        self._evaluate = self._compile(self._tree, 0)

    def __call__(self, *values: Any) -> Any:
        names = {name: np.asarray(value, dtype=float) for name, value in zip(self.variables, values)}
        with np.errstate(all="ignore"):
            if "r" in self.uses:
                names["r"] = np.sqrt(functools.reduce(np.add, (names[axis] ** 2 for axis in self._axes)))
            return _real(self._evaluate(names))

    def __repr__(self) -> str:
        return f"Formula({self.text!r})"

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Formula) and self._meaning == other._meaning

    def __hash__(self) -> int:
        return hash(self._meaning)

    @functools.cached_property
    def _meaning(self) -> tuple[Any, ...]:
        return ast.dump(self._tree), self.variables, tuple(self._constants.items())

    def separate(self, name: str) -> "tuple[Formula, Formula] | None":
        """Formulas in `name` alone and in the other variables whose product this is, if plainly so."""
        if not all(name not in uses or len(uses) == 1 for uses in map(self._uses_of, _factors(self._tree))):
            return None
        of_name = _pruned(self._tree, lambda factor: name in self._uses_of(factor))
        rest = _pruned(self._tree, lambda factor: name not in self._uses_of(factor))
        return self._part(of_name, [name]), self._part(rest, [other for other in self.variables if other != name])

    def of(self, variables: Sequence[str]) -> "Formula":
        """The same as a function of more variables."""
        return self._part(self._tree, variables)

    def summands(self, name: str) -> "list[Formula]":
        """Formulas whose sum this is. Of the terms in `name` alone there is one, and of those without it one."""
        groups: dict[object, ast.expr] = {}
        for term in _terms(self._tree):
            uses = self._uses_of(term)
            kind = "without" if name not in uses else "alone" if len(uses) == 1 else term
            groups[kind] = ast.BinOp(groups[kind], ast.Add(), term) if kind in groups else term
        return [self._part(tree, self.variables) for tree in groups.values()]

    def calls_in(self, name: str) -> "Iterator[tuple[str, Interpolant, Formula]]":
        """Its calls of series whose arguments are formulas in `name` alone: the series' name, it, and that formula."""
        for node in (node for node in ast.walk(self._tree) if isinstance(node, ast.Call)):
            if (called := self._named(_name(node.func), Interpolant)) and self._uses_of(node.args[0]) == {name}:
                yield called, self.series[called], self._part(node.args[0], [name])

    def series_in(self, name: str, variables: Sequence[str]) -> "list[Formula]":
        """The calls of series in a variable, as formulas in some `variables`."""
        calls = (ast.Call(ast.Name(called), [argument._tree], []) for called, _, argument in self.calls_in(name))
        return [self._part(call, variables) for call in calls]

    @functools.cached_property
    def is_constant_in_cells(self) -> bool:
        """Whether it depends on the position only through its fields."""
        names = [_name(node) for node in ast.walk(self._tree) if isinstance(node, ast.Name)]
        return bool(self.fields) and not any(name.lower() in (*AXES, "r") for name in names)

    @functools.cached_property
    def sketch(self) -> "Formula":
        """The same with the sketches of its fields."""
        sketches = {name: field.sketch for name, field in self.fields.items()}
        return self._part(self._tree, self.variables, sketches) if sketches else self

    def _named(self, written: str, kind: type) -> str | None:
        """The name of a series or a field, if that is what is meant."""
        name = written if written in self._constants else written.lower()
        return name if isinstance(self._constants.get(name), kind) else None

    def _part(
        self, tree: ast.expr | None, variables: Sequence[str], constants: Mapping[str, Any] | None = None
    ) -> "Formula":
        """The formula of some of this one's nodes, or 1. It keeps the text of the whole, for messages."""
        part = Formula("1", variables, {**self._constants, **(constants or {})})
        part.text, part._tree = self.text, tree or part._tree
        part._evaluate = part._compile(part._tree, 0)
        return part

    def _uses_of(self, node: ast.expr) -> set[str]:
        return self._part(node, self.variables).uses

    def _compile(self, node: ast.expr, depth: int) -> Evaluator:
        if depth > MAX_DEPTH:
            raise InputError(f"the formula nests deeper than {MAX_DEPTH} levels. Simplify it.")

        def apply(function: Callable[..., Any], *nodes: ast.expr, masks: bool = False) -> Evaluator:
            parts = [self._compile(child, depth + 1) for child in nodes]
            convert = (lambda x: x) if masks else _real
            return lambda names: np.asarray(function(*(convert(part(names)) for part in parts)))

        match node:
            case ast.Constant(value=int() | float() as value) if abs(value) < 1e308:
                return _constant(value)
            case ast.Name() | ast.Attribute():
                return self._lookup(_name(node))
            case ast.BinOp(op=ast.Mult()):
                return apply(_multiply, node.left, node.right, masks=True)
            case ast.BinOp(op=ast.BitAnd() | ast.BitOr()) if not all(map(_is_test, (node.left, node.right))):
                raise InputError("& and | bind tighter than comparisons. Write (a < b) & (c < d).")
            case ast.BinOp() if type(node.op) in _OPERATORS:
                return apply(_OPERATORS[type(node.op)], node.left, node.right)
            case ast.UnaryOp():
                return apply(_OPERATORS[type(node.op)], node.operand)
            case ast.BoolOp():
                join = _OPERATORS[type(node.op)]
                return apply(lambda *x: functools.reduce(join, x), *node.values)
            case ast.Compare() if all(type(op) in _OPERATORS for op in node.ops):
                tests = [_OPERATORS[type(op)] for op in node.ops]
                return apply(
                    lambda *x: functools.reduce(np.logical_and, (f(a, b) for f, a, b in zip(tests, x, x[1:]))),
                    node.left,
                    *node.comparators,
                )
            case ast.IfExp():
                return apply(np.where, node.test, node.body, node.orelse)
            case ast.Call(func=ast.Name() | ast.Attribute(), keywords=[]):
                return apply(self._function(_name(node.func), len(node.args)), *node.args)
            case ast.Tuple():
                raise InputError(
                    f"{self.text!r:.80} has a stray comma. Write decimals with a point, and lists as [1, 2]."
                )
        raise InputError(
            f"part of {self.text!r:.80} is not mathematics. Use numbers, arithmetic, comparisons and functions."
        )

    def _function(self, name: str, count: int) -> Callable[..., Any]:
        function: Callable[..., Any]
        wanted: int | None
        if called := self._named(name, Interpolant):
            function, wanted = self.series.setdefault(called, self._constants[called]).where_known, 1
        elif name.lower() in FUNCTIONS:
            function, wanted = FUNCTIONS[name.lower()]
        elif self._named(name, CellField):
            raise InputError(f"'{name}' is a field, and takes no arguments. Write its name alone.")
        else:
            known = [*FUNCTIONS, *(other for other in self._constants if self._named(other, Interpolant))]
            raise self._unknown(name, f"'{name}' is not a function. {suggest(name, known)}")
        if count != (wanted or max(count, 2)):
            raise InputError(f"{name} takes {wanted or 'two or more'} argument(s). Give that many, not {count}.")
        return function

    def _field(self, name: str) -> Evaluator:
        if not self._axes:
            raise InputError(f"the field '{name}' depends on the position, and this formula may not. Remove it.")
        field = self.fields[name] = self._constants[name]
        self.uses.update(self._axes)
        return lambda names: field(*(names[axis] for axis in self._axes))

    def _lookup(self, written: str) -> Evaluator:
        variables = [*self.variables, *(["r"] if self._axes else [])]
        for name in (written, written.lower()):
            if name in variables:
                self.uses.add(name)
                return lambda names, name=name: names[name]  # type: ignore[misc]
            if isinstance(self._constants.get(name), Interpolant):
                raise InputError(f"'{written}' is a series. Give it an argument, as {written}(t).")
            if isinstance(self._constants.get(name), CellField):
                return self._field(name)
            if name in self._constants:
                return _constant(self._constants[name])
            if written in ("T", "R", "H", "U", "E"):  # Likelier a parameter that was left undefined.
                break
        raise self._unknown(
            written,
            f"'{written}' is not known in {self.text!r:.80}. {suggest(written, [*variables, *self._constants])} "
            "Constants of your own go under [parameters].",
        )

    def _unknown(self, name: str, message: str) -> InputError:
        """An error that lists the other unknown names too, as one of them may show what the user is after."""
        known = {*self.variables, *self._constants, *FUNCTIONS, *(["r"] if self._axes else [])}
        names = [node.id for node in ast.walk(self._tree) if isinstance(node, ast.Name)]
        error = scope.UnknownNames(message)
        error.names = (name, *(other for other in names if not {other, other.lower()} & known))
        return error


def limits_of_series(function: Any) -> str:
    """What to add to an error about a value that is not finite, if the function is a formula with series."""
    series = function.series if isinstance(function, Formula) else {}
    return "".join(f" The series '{name}' has values {table.extent} only." for name, table in series.items())


def names_in(text: str) -> set[str]:
    """The names that some text would look up, were it a formula."""
    try:
        names = {_name(node) for node in ast.walk(_parse(text)) if isinstance(node, ast.Name)}
    except InputError:
        return set()
    return names | {name.lower() for name in names}


def substituted(text: str, replacements: Mapping[str, str], constants: Container[str] = ()) -> str:
    """A formula with other formulas in place of some variables. Its `constants` may differ from those only in case."""

    class _Substitution(ast.NodeTransformer):
        def visit_Name(self, node: ast.Name) -> ast.expr:
            found = None if node.id in constants else replacements.get(node.id.lower())
            return _parse(found) if found else node

    return ast.unparse(_Substitution().visit(_parse(text)))


def parameter_name(written: str) -> str:
    """A parameter's name as formulas read it: the micro sign is μ, and x₀ is x0."""
    name = plain_formula(written)
    if not name.isidentifier():
        raise InputError("formulas cannot use this name. Choose another.", written)
    return _name(ast.Name(unicodedata.normalize("NFKC", name)))  # As Python's parser does with names.


def _factors(node: ast.expr) -> list[ast.expr]:
    """The factors and divisors of a product."""
    match node:
        case ast.BinOp(op=ast.Mult()):
            return _factors(node.left) + _factors(node.right)
        case ast.BinOp(op=ast.Div()):
            return [*_factors(node.left), node.right]
    return [node]


def _terms(node: ast.expr) -> list[ast.expr]:
    """The terms of a sum, with their signs."""
    match node:
        case ast.BinOp(op=ast.Add()):
            return _terms(node.left) + _terms(node.right)
        case ast.BinOp(op=ast.Sub()):
            return _terms(node.left) + [ast.BinOp(ast.Constant(-1), ast.Mult(), term) for term in _terms(node.right)]
    return [node]


def _pruned(node: ast.expr, keeps: Callable[[ast.expr], bool]) -> ast.expr | None:
    """A product with only some of its `_factors`; None if with none. It is no deeper, and its masks still mask."""
    match node:
        case ast.BinOp(op=ast.Mult()):
            left, right = _pruned(node.left, keeps), _pruned(node.right, keeps)
            return ast.BinOp(left, node.op, right) if left and right else left or right
        case ast.BinOp(op=ast.Div()):
            left = _pruned(node.left, keeps)
            return ast.BinOp(left or ast.Constant(1), node.op, node.right) if keeps(node.right) else left
    return node if keeps(node) else None


def _constant(value: float) -> Evaluator:
    result = np.asarray(float(value))  # A float, so that 9**9**9 overflows at once.
    return lambda names: result


def _is_test(node: ast.expr) -> bool:
    logical = ast.BitAnd | ast.BitOr | ast.Not | ast.Invert | ast.And | ast.Or
    return isinstance(node, ast.Compare) or isinstance(getattr(node, "op", None), logical)


def _parse(text: str) -> ast.expr:
    if len(text) > MAX_LENGTH:
        raise InputError(f"the formula is longer than {MAX_LENGTH} characters. Put the values in a file.")
    plain = re.sub(r"\blambda\b", "lambda_", plain_formula(text))
    if re.search(r"[∇∂]|\bu'", plain):
        raise InputError(f"{text!r:.80} has a derivative in it, but {scope.DERIVATIVES}")
    if "#" in plain:
        raise InputError(f"{text!r:.80} has a # in it. Put comments after the closing quote.")
    try:
        with warnings.catch_warnings(action="ignore"):
            return ast.parse(plain, mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError) as error:
        cause = error.msg if isinstance(error, SyntaxError) else "too deeply nested or garbled"
        if re.search(r"(?<![<>=!])=(?!=)", plain):
            raise InputError(f"cannot read {text!r:.80}: it has a lone =. To compare, write ==.") from None
        raise InputError(
            f"cannot read {text!r:.80} ({cause}). Check the brackets, and write products with *, as in 2*x."
        ) from None


def _name(node: ast.expr) -> str:
    match node:
        case ast.Name():
            return "lambda" if node.id == "lambda_" else node.id
        case ast.Attribute(value=ast.Name(id="np" | "numpy" | "math")):
            return node.attr
    raise InputError("a formula cannot reach into objects. Write plain names, as in exp(x).")

"""Interval arithmetic over a formula's syntax tree: what it can do in a box, between any samples.

Beside each node's range goes its roughness: how far it can stray in the box from a function that a few samples
would show. Sums, products, low powers and waves add none, so smooth formulas have none, however much their range
is overestimated. It arises at gates: at a comparison that may switch, a kink, a pole, or a steep exponential.
Rounding is not directed, as no feature that matters is as narrow as that.
"""

import ast
import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from parpme.model.cell_field import CellField
from parpme.model.formula import FUNCTIONS, Formula, _name
from parpme.model.grid import AXES
from parpme.model.series import Interpolant

STEEP = 16.0
"""Samples show a function while its argument moves by less than this, or, near a pole, by less than this factor."""
LOW_POWER = 16
"""Higher powers can make a spike of a wave."""
_GAMMA_LEAST = 1.4616321449683623
"""Where Γ is least for positive arguments."""


class Interval(NamedTuple):
    """A range, and a roughness for each variable that has a part in it. All broadcast, with an entry for each box."""

    low: Any
    high: Any
    rough: Mapping[str, Any] = {}

    @property
    def width(self) -> Any:
        """high - low."""
        return np.where(self.low == self.high, 0.0, self.high - self.low)

    @property
    def size(self) -> Any:
        """The largest absolute value."""
        return np.maximum(-self.low, self.high)


@dataclass
class Boxes:
    """The variables' ranges, and what an evaluation has met in them.

    Attributes
    ----------
    counts_switches
        Whether comparisons add to the roughness.
    switches
        For each pair of expressions that is compared, the range of their difference.
    gates
        The range of each gate that depends on t.
    """

    ranges: Mapping[str, Interval]
    counts_switches: bool = True
    switches: dict[frozenset[str], Interval] = field(default_factory=dict)
    gates: list[Interval] = field(default_factory=list)


Enclosure = Callable[[Boxes], Interval]
_Rule = Callable[..., tuple[Any, Any, Any]]
"""From a function's arguments to its least and largest value, and where it is a gate; None if it never is."""


def _times(a: Any, b: Any) -> Any:
    """A product in which 0 beats infinity."""
    product = a * b
    return np.where(product == product, product, 0.0)


def _weighted(*parts: tuple[Interval, Callable[[], Any]]) -> dict[str, Any]:
    """The sum of some roughnesses, each times a factor that is found only if it is needed."""
    total: dict[str, Any] = {}
    for part, factor in parts:
        weight = factor() if part.rough else 0.0
        for name, amount in part.rough.items():
            total[name] = total.get(name, 0.0) + _times(amount, weight)
    return total


def _add(a: Interval, b: Interval) -> Interval:
    low, high = np.fmax(a.low + b.low, -np.inf), np.fmin(a.high + b.high, np.inf)
    rough = {**a.rough, **b.rough}
    for name in a.rough.keys() & b.rough.keys():
        # A pole is not always followed, so it must not hide what is added to it. It shows again once that is resolved.
        total, least = a.rough[name] + b.rough[name], np.minimum(a.rough[name], b.rough[name])
        rough[name] = np.where(np.isinf(total) & (least > 0), least, total)
    return Interval(low, high, rough)


def _negate(a: Interval) -> Interval:
    return Interval(-a.high, -a.low, a.rough)


def _multiply(a: Interval, b: Interval) -> Interval:
    ends = [_times(x, y) for x in a[: 1 + (a.low is not a.high)] for y in b[: 1 + (b.low is not b.high)]]
    rough = _weighted((a, lambda: b.size), (b, lambda: a.size))
    return Interval(functools.reduce(np.minimum, ends), functools.reduce(np.maximum, ends), rough)


def _truth(a: Interval) -> Interval:
    """1 where it is not 0."""
    low, high = 1.0 * ((a.low > 0) | (a.high < 0)), 1.0 * (a.size > 0)
    return Interval(low, high, {name: (amount > 0) * (high - low) for name, amount in a.rough.items()})


def _not(a: Interval) -> Interval:
    return _add(Interval(1.0, 1.0), _negate(_truth(a)))


def _and(*parts: Interval) -> Interval:
    return functools.reduce(_multiply, map(_truth, parts))


def _or(*parts: Interval) -> Interval:
    return _not(_and(*map(_not, parts)))


def _where(test: Interval, a: Interval, b: Interval) -> Interval:
    test = _truth(test)
    low = np.minimum(np.where(test.high, a.low, np.inf), np.where(test.low, np.inf, b.low))
    high = np.maximum(np.where(test.high, a.high, -np.inf), np.where(test.low, -np.inf, b.high))
    rough = _weighted((test, lambda: Interval(low, high).width), (a, lambda: test.high), (b, lambda: 1 - test.low))
    return Interval(low, high, rough)


def _least_size(a: Interval) -> Any:
    return np.maximum(np.maximum(a.low, -a.high), 0.0)


def _nears_zero(a: Interval) -> Any:
    return a.size > STEEP * _least_size(a)


def _is_wide(a: Interval) -> Any:
    return a.width > STEEP


def _holds(a: Interval, phase: float, period: float) -> Any:
    """Whether the range holds the phase, up to whole periods."""
    return ~(np.floor((a.high - phase) / period) * period + phase < a.low)


def _monotone(name: str, gate: Callable[[Interval], Any] | None = None, least: Any = None, most: Any = None) -> _Rule:
    """The rule for a monotone function that is defined from `least` to `most`."""

    def rule(a: Interval) -> tuple[Any, Any, Any]:
        first, last = (FUNCTIONS[name][0](x if least is None else np.clip(x, least, most)) for x in a[:2])
        return np.minimum(first, last), np.maximum(first, last), gate and gate(a)

    return rule


def _exponential(name: str) -> _Rule:
    """Overflow is kept finite, as an infinite range stands for a pole."""
    rule = _monotone(name, _is_wide)

    def bounded(a: Interval) -> tuple[Any, Any, Any]:
        low, high, is_gate = rule(Interval(_least_size(a), a.size) if name == "cosh" else a)
        limit = np.where(np.isfinite(a.size), 1e300, np.inf)
        return np.clip(low, -limit, 1e300), np.clip(high, -1e300, limit), is_gate

    return bounded


def _wave(function: Callable[[Any], Any], crest: float) -> _Rule:
    def rule(a: Interval) -> tuple[Any, Any, Any]:
        first, last = function(a.low), function(a.high)
        low = np.where(_holds(a, crest + math.pi, math.tau), -1.0, np.minimum(first, last))
        return low, np.where(_holds(a, crest, math.tau), 1.0, np.maximum(first, last)), None

    return rule


def _tan(a: Interval) -> tuple[Any, Any, Any]:
    pole = _holds(a, math.pi / 2, math.pi)
    return np.where(pole, -np.inf, np.tan(a.low)), np.where(pole, np.inf, np.tan(a.high)), pole


def _gamma(a: Interval) -> tuple[Any, Any, Any]:
    gamma, unknown = FUNCTIONS["gamma"][0], a.low <= 0
    low, high = gamma(np.clip(_GAMMA_LEAST, a.low, a.high)), np.maximum(gamma(a.low), gamma(a.high))
    return np.where(unknown, -np.inf, low), np.where(unknown, np.inf, high), _is_wide(a) | _nears_zero(a)


def _abs(a: Interval) -> tuple[Any, Any, Any]:
    return _least_size(a), a.size, (a.low < 0) & (a.high > 0)


def _reciprocal(a: Interval) -> tuple[Any, Any, Any]:
    pole = (a.low < 0) & (a.high > 0)
    low = np.where(pole | (a.high == 0), -np.inf, np.divide(1, a.high))
    return low, np.where(pole | (a.low == 0), np.inf, np.divide(1, a.low)), _nears_zero(a)


def _power(a: Interval, exponent: float) -> tuple[Any, Any, Any]:
    """For an exponent that is not negative."""
    if exponent % 2 == 0:
        ends = _least_size(a), a.size
    else:
        ends = a[:2] if exponent % 1 == 0 else (np.maximum(a.low, 0), np.maximum(a.high, 0))
    low, high = (np.power(end, exponent) for end in ends)
    return low, high, None if exponent <= LOW_POWER else a.width * exponent > STEEP * a.size


def _extreme(pick: Callable[[Any, Any], Any]) -> _Rule:
    return lambda a, b: (pick(a.low, b.low), pick(a.high, b.high), (a.low < b.high) & (b.low < a.high))


def _hypot(a: Interval, b: Interval) -> tuple[Any, Any, Any]:
    return np.hypot(_least_size(a), _least_size(b)), np.hypot(a.size, b.size), None


def _atan2(y: Interval, x: Interval) -> tuple[Any, Any, Any]:
    cut = (x.low < 0) & (y.low < 0) & (y.high >= 0)
    angles = [np.arctan2(b, a) for b in y[:2] for a in x[:2]]
    low, high = (functools.reduce(pick, angles) for pick in (np.minimum, np.maximum))
    return np.where(cut, -math.pi, low), np.where(cut, math.pi, high), cut | (high - low > 1)


def _mod(a: Interval, b: Interval) -> tuple[Any, Any, Any]:
    least, most = (np.floor(end) for end in _multiply(a, Interval(*_reciprocal(b)[:2]))[:2])
    rest, wraps = _add(a, _multiply(Interval(-least, -least), b)), least != most
    return np.where(wraps, np.minimum(b.low, 0), rest.low), np.where(wraps, np.maximum(b.high, 0), rest.high), wraps


def _spans_a_step(a: Interval) -> Any:
    return a.low < a.high  # Elsewhere than at a step the range is a point, and has no roughness.


_RULES: dict[str, _Rule] = {
    **{name: _monotone(name, _spans_a_step) for name in ("sign", "floor", "ceil")},
    **{name: _exponential(name) for name in ("exp", "expm1", "sinh", "cosh")},
    **{name: _monotone(name, _is_wide) for name in ("tanh", "erf", "erfc", "atan", "asinh")},
    **{name: _monotone(name, _nears_zero, 0) for name in ("log", "ln", "log2", "log10")},
    **{name: _monotone(name, None, -1, 1) for name in ("asin", "acos", "atanh")},
    "log1p": _monotone("log1p", _is_wide, -1), "acosh": _monotone("acosh", _nears_zero, 1),
    "sqrt": _monotone("sqrt", None, 0), "cbrt": _monotone("cbrt"),
    "sin": _wave(np.sin, math.pi / 2), "cos": _wave(np.cos, 0.0), "tan": _tan, "gamma": _gamma, "abs": _abs,
    "min": _extreme(np.minimum), "max": _extreme(np.maximum), "hypot": _hypot, "atan2": _atan2,
}  # fmt: skip
_SYNONYMS = {"minimum": "min", "maximum": "max", "power": "pow"}
_LOGIC: dict[type, Callable[..., Interval]] = {
    ast.And: _and, ast.BitAnd: _and, ast.Or: _or, ast.BitOr: _or, ast.Not: _not, ast.Invert: _not,
}  # fmt: skip


def _compare(test: ast.cmpop, gap: Interval) -> tuple[Any, Any]:
    """Whether `gap test 0` holds everywhere, and whether it may hold somewhere."""
    match test:
        case ast.Lt():
            return gap.high < 0, gap.low < 0
        case ast.LtE():
            return gap.high <= 0, gap.low <= 0
        case ast.Eq():
            return gap.size == 0, (gap.low <= 0) & (gap.high >= 0)
    always, ever = _compare({ast.Gt: ast.LtE(), ast.GtE: ast.Lt(), ast.NotEq: ast.Eq()}[type(test)], gap)
    return ~ever, ~always


class _Node(NamedTuple):
    """A compiled part of a formula, with the variables that it uses."""

    enclose: Enclosure
    uses: frozenset[str]


def _combined(function: Callable[..., Interval], *parts: _Node) -> _Node:
    """The node for a function that is no gate, and passes roughness on by itself."""
    uses = frozenset[str]().union(*(part.uses for part in parts))
    return _Node(lambda boxes: function(*(part.enclose(boxes) for part in parts)), uses)


def _applied(rule: _Rule, *parts: _Node) -> _Node:
    """The node for a rule. Away from its gates, it passes roughness on at a few times its mean slope."""
    uses = frozenset[str]().union(*(part.uses for part in parts))

    def enclose(boxes: Boxes) -> Interval:
        arguments = [part.enclose(boxes) for part in parts]
        low, high, is_gate = rule(*arguments)
        result, shares = Interval(low, high), {}
        if is_gate is not None and "t" in uses:
            # The kink of |a| is as brief as the time for which a has one of its signs.
            signed = Interval(np.sign(arguments[0].low), np.sign(arguments[0].high))
            boxes.gates.append(signed if rule is _abs else result)
        if any(argument.rough for argument in arguments):
            shares = _weighted(*((a, functools.partial(np.divide, STEEP, a.width)) for a in arguments))
            shares = {name: np.maximum(share, np.isinf(result.width) & (share > 0)) for name, share in shares.items()}
        if is_gate is not None and np.any(is_gate):
            shares |= {name: np.maximum(shares.get(name, 0.0), is_gate) for name in uses}
        width = result.width if shares else 0.0
        return Interval(low, high, {name: _times(np.minimum(share, 1), width) for name, share in shares.items()})

    return _Node(enclose, uses)


def _switch(test: ast.cmpop, left: _Node, right: _Node, key: frozenset[str]) -> _Node:
    uses = left.uses | right.uses

    def enclose(boxes: Boxes) -> Interval:
        gap = boxes.switches[key] = _add(left.enclose(boxes), _negate(right.enclose(boxes)))
        low, high = (1.0 * flags for flags in _compare(test, gap))
        if "t" in uses:
            boxes.gates.append(Interval(low, high))
        return Interval(low, high, dict.fromkeys(uses, high - low) if boxes.counts_switches else {})

    return _Node(enclose, uses)


def _constant(value: Any) -> _Node:
    number = np.float64(value)
    return _Node(lambda boxes: Interval(number, number), frozenset())


def _variable(name: str) -> _Node:
    return _Node(lambda boxes: boxes.ranges[name], frozenset([name]))


def _raised(base: _Node, exponent: _Node) -> _Node:
    if exponent.uses:
        return _applied(_RULES["exp"], _combined(_multiply, exponent, _applied(_RULES["log"], base)))
    power = float(exponent.enclose(Boxes({})).low)
    node = _applied(lambda a: _power(a, abs(power)), base)
    return node if power >= 0 else _applied(_reciprocal, node)


def _quotient(a: _Node, b: _Node) -> _Node:
    inverse = _applied(_reciprocal, b) if b.uses else _constant(1 / b.enclose(Boxes({})).low)
    return _combined(_multiply, a, inverse)


def _operation(node: ast.BinOp, a: _Node, b: _Node) -> _Node:
    match node.op:
        case ast.Add():
            return _combined(_add, a, b)
        case ast.Sub():
            return _combined(_add, a, _combined(_negate, b))
        case ast.Mult():
            is_square = ast.dump(node.left) == ast.dump(node.right)
            return _raised(a, _constant(2)) if is_square else _combined(_multiply, a, b)
        case ast.Div():
            return _quotient(a, b)
        case ast.FloorDiv():
            return _applied(_RULES["floor"], _quotient(a, b))
        case ast.Mod():
            return _applied(_mod, a, b)
        case ast.Pow():
            return _raised(a, b)
    return _combined(_LOGIC[type(node.op)], a, b)


def _paired(join: Callable[[_Node, _Node], _Node], parts: Sequence[_Node]) -> _Node:
    """Parts joined two by two. A chain of thousands would be too deep for Python's stack."""
    half = len(parts) // 2
    return join(_paired(join, parts[:half]), _paired(join, parts[half:])) if half else parts[0]


def _call(name: str, parts: Sequence[_Node]) -> _Node:
    name = _SYNONYMS.get(name, name.replace("arc", "a"))
    if name == "where":
        return _combined(_where, *parts)
    if name == "pow":
        return _raised(*parts)
    if len(parts) == 1:
        return _applied(_RULES[name], *parts)
    return _paired(functools.partial(_applied, _RULES[name]), parts)


def _series(series: Interpolant, argument: _Node) -> _Node:
    """What a series of t alone does in time is known from its rows, so that needs no search."""
    if argument.uses != {"t"}:
        return _applied(lambda a: series.range_over(a.low, a.high), argument)
    return _Node(lambda boxes: Interval(*series.range_over(*argument.enclose(boxes)[:2])[:2]), frozenset(["rows"]))


def _field(field: CellField, axes: Sequence[str]) -> _Node:
    """It has no roughness, as it changes only from cell to cell."""
    return _Node(
        lambda boxes: Interval(*field.range_over(*zip(*(boxes.ranges[axis][:2] for axis in axes)))), frozenset(axes)
    )


def _compile(node: ast.expr, formula: Formula) -> _Node:
    """The node for a part of a formula, which has been found valid."""

    def parts(*nodes: ast.expr) -> list[_Node]:
        return [_compile(child, formula) for child in nodes]

    match node:
        case ast.Name() if field_name := formula._named(_name(node), CellField):
            return _field(formula.fields[field_name], formula._axes)
        case ast.Call() if series_name := formula._named(_name(node.func), Interpolant):
            result = _series(formula.series[series_name], *parts(*node.args))
        case ast.Constant() | ast.Name() | ast.Attribute():
            meanings = {name: _variable(name) for name in formula.variables}
            if axes := [meanings[name] for name in formula.variables if name in AXES]:
                meanings["r"] = functools.reduce(functools.partial(_applied, _hypot), axes, _constant(0))
            meaning = formula._compile(node, 0)(meanings)
            return meaning if isinstance(meaning, _Node) else _constant(meaning)
        case ast.BinOp():
            result = _operation(node, *parts(node.left, node.right))
        case ast.UnaryOp():
            sign = _negate if isinstance(node.op, ast.USub) else lambda a: a
            result = _combined(_LOGIC.get(type(node.op), sign), *parts(node.operand))
        case ast.BoolOp():
            result = _combined(_LOGIC[type(node.op)], *parts(*node.values))
        case ast.Compare():
            sides, texts = parts(node.left, *node.comparators), [*map(ast.dump, (node.left, *node.comparators))]
            tests = [_switch(op, sides[i], sides[i + 1], frozenset(texts[i : i + 2])) for i, op in enumerate(node.ops)]
            result = _paired(functools.partial(_combined, _multiply), tests)
        case ast.IfExp():
            result = _combined(_where, *parts(node.test, node.body, node.orelse))
        case _:
            assert isinstance(node, ast.Call)
            result = _call(_name(node.func).lower(), parts(*node.args))
    return result if result.uses else _constant(formula._compile(node, 0)({}))


@functools.lru_cache(maxsize=64)
def _compiled(formula: Formula) -> Enclosure:
    return _compile(formula._tree, formula).enclose


def enclose(
    formula: Formula, lows: Sequence[Any], highs: Sequence[Any], *, counts_switches: bool = True
) -> tuple[Interval, Boxes]:
    """A formula's range and roughness where each variable lies between its low and its high, and what it met."""
    ends = ([np.asarray(end, dtype=float) for end in side] for side in (lows, highs))
    boxes = Boxes(dict(zip(formula.variables, map(Interval, *ends))), counts_switches)
    with np.errstate(all="ignore"):
        return _compiled(formula)(boxes), boxes

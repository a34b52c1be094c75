"""What `help` and `repr` show: all the parameters of a public name, and only those values that were given."""

import inspect
import re
from collections.abc import Callable, Sized
from typing import Any, TypeVar

T = TypeVar("T")
_PARAMETERS = re.compile(r"^Parameters\n-+\n(.*?)(?=\n\n\w[\w ]*\n---|\Z)", re.DOTALL | re.MULTILINE)


def with_parameters_of(*sources: object) -> Callable[[T], T]:
    """Add the `Parameters` of some other docstrings to those of a class or function."""

    def extend(item: T) -> T:
        text = inspect.cleandoc(item.__doc__ or "")
        if own := _PARAMETERS.search(text):
            others = [found[1] for source in sources if (found := _PARAMETERS.search(inspect.getdoc(source) or ""))]
            item.__doc__ = "\n".join([text[: own.end()], *others]) + text[own.end() :]
        return item

    return extend


class _Unset:
    """The default of an option that, if it is not given, comes from the case file."""

    def __repr__(self) -> str:
        return "..."


def with_keywords_of(options: type) -> Callable[[T], T]:
    """Show a function's `**options` as the keys of a TypedDict."""

    def spell_out(function: Any) -> Any:
        signature, kind = inspect.signature(function), inspect.Parameter
        given = [p.replace(annotation=kind.empty) for p in signature.parameters.values() if p.kind != kind.VAR_KEYWORD]
        keys = [kind(name, kind.KEYWORD_ONLY, default=_Unset()) for name in options.__annotations__]
        function.__signature__ = signature.replace(parameters=given + keys)
        return function

    return spell_out


def brief(cls: T) -> T:
    """Give a dataclass a repr that leaves out defaults, and abridges arrays and functions."""

    def text(self: Any) -> str:
        parameters = inspect.signature(type(self).__init__).parameters
        values = {name: getattr(self, name) for name in parameters if name in vars(self)}
        shown = (
            f"{name}={_short(value)}" for name, value in values.items() if not _is(value, parameters[name].default)
        )
        return f"{type(self).__name__}({', '.join(shown)})"

    cls.__repr__ = text  # type: ignore[method-assign, assignment]
    return cls


def _is(value: Any, default: Any) -> bool:
    return value is default or isinstance(value, int | float | str | tuple) and bool(value == default)


def _short(value: Any) -> str:
    if inspect.isroutine(value):
        return getattr(value, "__name__", "<function>")
    if isinstance(value, Sized) and not isinstance(value, str) and len(repr(value)) > 60:
        return f"<{' × '.join(map(str, getattr(value, 'shape', [len(value)])))} values>"
    return re.sub(r"\s+", " ", repr(value))

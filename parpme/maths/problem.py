"""The equation ∂t u - L[φ(u)] = f with its data."""

import inspect
from dataclasses import dataclass, field
from os import PathLike
from typing import Any

import numpy as np

from parpme.errors import InputError
from parpme.maths.exact import ExactSolution
from parpme.maths.grid import AXES, Grid
from parpme.maths.integration import Function
from parpme.maths.operators import Operator
from parpme.maths.phi import Linear, Phi, as_phi


@dataclass(frozen=True, kw_only=True)
class Problem:
    """What to solve. Functions take and return NumPy arrays.

    Parameters
    ----------
    grid, operator
        The box and L.
    phi
        A nonlinearity such as `Power(2)`, or any continuous nondecreasing function of u.
    initial
        A function of (x, ...) or an exact solution, whose cell averages are taken; or the cell values,
        as a number, an array indexed [x, y, z] or the path of a file.
    source
        f(x, ..., t), averaged over each cell and step.
    exact
        u(x, ..., t), against whose cell averages errors are measured.
    within
        Measure errors only in cells whose centres are this close to the middle of the box, on every axis.
    """

    grid: Grid
    operator: Operator
    phi: Phi | Function = field(default_factory=Linear)
    initial: Function | np.ndarray | float | str | PathLike[str] | Any
    source: Function | None = None
    exact: Function | None = None
    within: float | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.grid, Grid):
            raise InputError(f"{self.grid!r:.60} is not a grid. Give a pm.Grid.", "grid")
        if not isinstance(self.operator, Operator):
            raise InputError(f"{self.operator!r:.60} is not an operator. Give one, as pm.Laplacian().", "operator")
        object.__setattr__(self, "phi", as_phi(self.phi))
        axes = list(AXES[: self.grid.dimension])
        if callable(self.initial) and not isinstance(self.initial, ExactSolution):
            check_arguments("initial", self.initial, axes)
        for key in ("source", "exact"):
            if getattr(self, key) is not None:
                check_arguments(key, getattr(self, key), [*axes, "t"])
        if self.within is not None and not self.within >= self.grid.h:
            raise InputError(f"{self.within:g} leaves no cells. Give at least h.", "exact.within")


def check_arguments(key: str, function: Any, names: list[str]) -> None:
    """Refuse what cannot be called with these arguments."""
    try:
        inspect.signature(function).bind(*names)
    except TypeError:
        raise InputError(f"cannot call this with ({', '.join(names)}). Give a function of these.", key) from None
    except ValueError:  # Built-in functions have no signature to check.
        pass

"""Powers and tables whose values, slopes and resolvents are worked out by kernels, each in one pass."""

from typing import Any

import numpy as np

from parpme.distributed.jit import Kernel
from parpme.model.phi import Phi, Power
from parpme.model.phi.base import ClosedForm, Elementwise, Factor
from parpme.model.phi.piecewise import Piecewise
from parpme.terms.operators import phi_kernels as kernels

KERNELS = (
    kernels.fill_values, kernels.fill_table_slopes, kernels.invert_table, kernels.fill_power_slopes,
    kernels.invert_power,
)  # fmt: skip
FEW_VALUES = 4096
"""So many are found in a table sooner than its buckets are made, as they would be for each stage."""


def compiled(phi: Phi) -> Phi:
    """The same function, as far as implicit stages use it, but faster if that can be."""
    if isinstance(phi, Power) and phi.m != 1:
        return _Power(phi)
    return _Table(phi) if isinstance(phi, Piecewise) else phi


def _mapped(kernel: Kernel, u: np.ndarray, **arguments: Any) -> np.ndarray:
    u = np.asarray(u, dtype=float)
    out = np.empty(u.shape)
    kernel(u=u.ravel(), out=out.ravel(), **arguments)
    return out


def values_of(form: ClosedForm, u: np.ndarray) -> np.ndarray:
    """φ(u), for a φ in closed form."""
    return _mapped(kernels.fill_values, u, form=form, level=0.0)


class _Power(Phi):
    def __init__(self, phi: Power) -> None:
        self._phi, self._m = phi, float(phi.m)

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return values_of(self._phi.closed_form, u)

    def slope(self, u: np.ndarray) -> np.ndarray:
        return _mapped(kernels.fill_power_slopes, u, m=self._m)

    def inflections(self) -> np.ndarray:
        return self._phi.inflections()

    def resolvent(self, c: Factor, level: float) -> Elementwise:
        if self._m == 0.5:  # A formula beats the iteration.
            return self._phi.resolvent(c, level)

        def solve(w: np.ndarray) -> np.ndarray:
            w = np.ascontiguousarray(w + c * level if level else w, dtype=float)
            u, factors = np.empty_like(w), np.full(w.shape, c)
            kernels.invert_power(w=w.ravel(), u=u.ravel(), c=factors.ravel(), m=self._m, k=np.empty(kernels.PIECE))
            return u

        return solve


class _Table(Phi):
    def __init__(self, phi: Piecewise) -> None:
        self._phi = phi

    def _form_for(self, u: np.ndarray) -> ClosedForm:
        return self._phi.listed if len(u) <= FEW_VALUES else self._phi.tabulated

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return values_of(self._form_for(u), u)

    def slope(self, u: np.ndarray) -> np.ndarray:
        return _mapped(kernels.fill_table_slopes, u, form=self._form_for(u))

    def inflections(self) -> np.ndarray:
        return self._phi.inflections()

    def kinks(self) -> np.ndarray:
        return self._phi.kinks()

    def about(self, centre: float, low: float, high: float) -> Phi:
        return compiled(self._phi.about(centre, low, high))

    def resolvent(self, c: Factor, level: float) -> Elementwise:
        if not isinstance(c, np.ndarray):
            return _Table(self._phi.inverted(c, level))

        def solve(w: np.ndarray) -> np.ndarray:
            u = np.empty(len(c))
            kernels.invert_table(w=np.ascontiguousarray(w), u=u, c=c, rows=self._phi.listed.knots, level=level)
            return u

        return solve

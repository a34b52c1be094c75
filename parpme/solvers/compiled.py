"""Powers and tables whose values, slopes and resolvents are worked out by kernels, each in one pass."""

from typing import Any

import numpy as np

from parpme.distributed.jit import Kernel
from parpme.model.phi import Phi, Power
from parpme.model.phi.base import ClosedForm, Elementwise, Factor
from parpme.model.phi.piecewise import Piecewise
from parpme.terms.operators import phi_kernels as kernels

KERNELS = kernels.fill_values, kernels.fill_table_slopes, kernels.fill_power_slopes, kernels.invert_power


def compiled(phi: Phi) -> Phi:
    """The same function, as far as implicit stages use it, but faster if that can be."""
    if isinstance(phi, Power) and phi.m != 1:
        return _Power(phi)
    return _Table(phi) if isinstance(phi, Piecewise) else phi


def _mapped(kernel: Kernel, u: np.ndarray, **arguments: Any) -> np.ndarray:
    out = np.empty(np.shape(u))
    kernel(u=np.ascontiguousarray(u, dtype=float).ravel(), out=out.ravel(), **arguments)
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

    def __call__(self, u: np.ndarray) -> np.ndarray:
        return values_of(self._phi.tabulated, u)

    def slope(self, u: np.ndarray) -> np.ndarray:
        return _mapped(kernels.fill_table_slopes, u, form=self._phi.tabulated)

    def inflections(self) -> np.ndarray:
        return self._phi.inflections()

    def kinks(self) -> np.ndarray:
        return self._phi.kinks()

    def about(self, centre: float, low: float, high: float) -> Phi:
        return compiled(self._phi.about(centre, low, high))

    def resolvent(self, c: Factor, level: float) -> Elementwise:
        return self._phi.resolvent(c, level) if isinstance(c, np.ndarray) else _Table(self._phi.inverted(c, level))

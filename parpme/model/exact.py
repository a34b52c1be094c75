"""Solutions known in closed form. Each is called as `solution(x, ..., t)` in 1, 2 or 3 dimensions."""

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from parpme.errors import InputError
from parpme.model.checks import number


class ExactSolution:
    """A function of space and time that can also serve as initial data."""

    broadcasts = True
    _radial = 1

    def on_radius(self, dimensions: int | None) -> Self:
        """The same for a grid whose x is the radius in so many dimensions; with None, for a straight one."""
        if (dimensions or 1) == self._radial:
            return self
        solution = replace(self)  # type: ignore[type-var]
        vars(solution)["_radial"] = dimensions or 1
        return solution

    def __call__(self, *arguments: Any) -> np.ndarray:
        *x, t = arguments
        x += [0.0] * (self._radial - 1)
        return self._value([np.asarray(coordinate, dtype=float) for coordinate in x], float(t))

    def _value(self, x: list[np.ndarray], t: float) -> np.ndarray:
        raise NotImplementedError

    def formula(self, dimension: int, t: float) -> str:
        """Its values at one time, as the `expression` of a case file."""
        raise NotImplementedError

    def _tail_formula(self, dimension: int, t: float, scale: float, alpha: float) -> str:
        """The formula of a multiple of `_tail`."""
        return f"{float(self(*[0.0] * dimension, t))} * (1 + (r / {scale})^2)^{-(dimension + alpha) / 2}"


def _after_zero(t: float) -> None:
    if t <= 0:
        raise InputError("this solution is a point mass at t = 0. Set time.start above 0.")


def _tail(x: list[np.ndarray], scale: float, alpha: float) -> np.ndarray:
    return (1 + np.asarray(sum(c**2 for c in x)) / scale**2) ** (-(len(x) + alpha) / 2)


@dataclass(frozen=True)
class Barenblatt(ExactSolution):
    """The solution of ∂t u = Δ(u^m) in N dimensions that is a point mass at t = 0.

    Parameters
    ----------
    m
        The exponent, with m > (N - 2)/N and m ≠ 1.
    constant
        It sets the mass: u(0, 1) is this to the power 1/(m - 1).

    Examples
    --------
    >>> print(pm.exact.Barenblatt(m=2)(np.array([0.0, 3.0, 4.0]), 1.0))
    [1.   0.25 0.  ]
    """

    m: float
    constant: float = 1.0

    def __post_init__(self) -> None:
        number("constant", self.constant, above=0)
        if number("m", self.m, above=0) == 1:
            raise InputError("the Barenblatt solution needs m ≠ 1. Give the heat kernel as a formula.", "m")

    def _value(self, x: list[np.ndarray], t: float) -> np.ndarray:
        _after_zero(t)
        n, m = len(x), self.m
        beta = 1 / (n * (number("m", m, above=(n - 2) / n) - 1) + 2)
        core = self.constant - beta * (m - 1) / (2 * m) * t ** (-2 * beta) * sum(c**2 for c in x)
        return t ** (-n * beta) * np.maximum(core, 0) ** (1 / (m - 1))

    def formula(self, dimension: int, t: float) -> str:
        """Its values at one time, as the `expression` of a case file."""
        m, peak, beta = self.m, float(self(*[0.0] * dimension, t)), 1 / (dimension * (self.m - 1) + 2)
        curvature = beta * (m - 1) / (2 * m) * t ** (-2 * beta) / self.constant
        return f"{peak} * max(1 - {curvature} * r^2, 0)^{1 / (m - 1)}"


@dataclass(frozen=True)
class PoissonKernel(ExactSolution):
    """The solution of ∂t u + (-Δ)^(1/2) u = 0 that is a unit point mass at t = 0.

    Examples
    --------
    >>> print((np.pi * pm.exact.PoissonKernel()(np.array([0.0, 1.0]), 1.0)).round(6))
    [1.  0.5]
    """

    def _value(self, x: list[np.ndarray], t: float) -> np.ndarray:
        _after_zero(t)
        n = len(x)
        return math.gamma((n + 1) / 2) / math.pi ** ((n + 1) / 2) / t**n * _tail(x, t, 1.0)

    def formula(self, dimension: int, t: float) -> str:
        """Its values at one time, as the `expression` of a case file."""
        return self._tail_formula(dimension, t, t, 1.0)


@dataclass(frozen=True)
class FractionalBarenblatt(ExactSolution):
    """A solution of ∂t u + (-Δ)^(α/2) u^m = 0 for m = (N + 2 - α)/(N + α) (Y. Huang, arXiv:1312.0469).

    It is a point mass at t = 0.

    Parameters
    ----------
    alpha
        The order α, with 0 < α ≤ 2.

    Examples
    --------
    >>> pm.exact.FractionalBarenblatt(alpha=1.5).exponent(dimension=1)
    0.6
    """

    alpha: float

    def __post_init__(self) -> None:
        number("alpha", self.alpha, above=0, most=2)

    def exponent(self, dimension: int) -> float:
        """The m for which this is a solution."""
        return (dimension + 2 - self.alpha) / (dimension + self.alpha)

    def _value(self, x: list[np.ndarray], t: float) -> np.ndarray:
        if self.alpha == 1:
            return PoissonKernel()._value(x, t)
        _after_zero(t)
        n, alpha, m = len(x), self.alpha, self.exponent(len(x))
        beta = 1 / (n * (m - 1) + alpha)
        c = 2 ** (alpha - 1) * math.gamma((n + alpha) / 2) / math.gamma((n + 2 - alpha) / 2)
        return (c / beta) ** (1 / (1 - m)) * t ** (-n * beta) * _tail(x, t**beta, alpha)

    def formula(self, dimension: int, t: float) -> str:
        """Its values at one time, as the `expression` of a case file."""
        beta = 1 / (dimension * (self.exponent(dimension) - 1) + self.alpha)
        return self._tail_formula(dimension, t, t**beta, self.alpha)


@dataclass(frozen=True)
class Extinction(ExactSolution):
    """A solution of ∂t u + (-Δ)^(α/2) u^m = 0 for m = (N - α)/(N + α), which vanishes in finite time.

    Parameters
    ----------
    alpha
        The order α, below the dimension N and at most 2.
    time
        When it vanishes.

    Examples
    --------
    >>> print(pm.exact.Extinction(alpha=0.5, time=2)(np.array([0.0, 1.0]), 2.0))
    [0. 0.]
    """

    alpha: float
    time: float = 1.0

    def __post_init__(self) -> None:
        number("alpha", self.alpha, above=0, most=2)
        number("time", self.time)

    def exponent(self, dimension: int) -> float:
        """The m for which this is a solution."""
        if self.alpha >= dimension:
            raise InputError(f"this solution needs α < N. Give less than {dimension}.", "alpha")
        return (dimension - self.alpha) / (dimension + self.alpha)

    def _value(self, x: list[np.ndarray], t: float) -> np.ndarray:
        n, alpha, m = len(x), self.alpha, self.exponent(len(x))
        k = 2**alpha * math.gamma((n + alpha) / 2) / math.gamma((n - alpha) / 2)
        return ((1 - m) * k * max(self.time - t, 0)) ** (1 / (1 - m)) * _tail(x, 1.0, alpha)

    def formula(self, dimension: int, t: float) -> str:
        """Its values at one time, as the `expression` of a case file."""
        return self._tail_formula(dimension, t, 1.0, self.alpha)


@dataclass(frozen=True)
class NeumannStefan(ExactSolution):
    """Neumann's solution of ∂t u = Δφ(u) for a two-phase `Stefan` φ, with a plane front that starts at x = 0.

    Parameters
    ----------
    latent, liquid, solid
        As for `Stefan`, and all above 0.
    hot, cold
        φ(u) at t = 0, for x < 0 and for x > 0.

    Examples
    --------
    With equal heat on both sides the front stands still:

    >>> abs(pm.exact.NeumannStefan(latent=1, hot=2, cold=-2).speed) < 1e-12
    True
    """

    latent: float
    liquid: float = 1.0
    solid: float = 1.0
    hot: float = 1.0
    cold: float = -1.0

    def __post_init__(self) -> None:
        for key in ("latent", "liquid", "solid", "hot"):
            number(key, getattr(self, key), above=0)
        number("cold", self.cold, most=0)

    @cached_property
    def speed(self) -> float:
        """The front stands at 2 · speed · √t."""
        from scipy.optimize import brentq
        from scipy.special import erfcx

        def imbalance(s: float) -> float:
            arriving = self.hot / math.sqrt(math.pi * self.liquid) / erfcx(-s / math.sqrt(self.liquid))
            leaving = -self.cold / math.sqrt(math.pi * self.solid) / erfcx(s / math.sqrt(self.solid))
            return arriving - leaving - self.latent * s

        reach = 1.0
        while imbalance(reach) * imbalance(-reach) > 0:
            reach *= 2
        return brentq(imbalance, -reach, reach, xtol=1e-14)

    def _value(self, x: list[np.ndarray], t: float) -> np.ndarray:
        from scipy.special import erfc

        s = x[0] / (2 * math.sqrt(max(number("t", t, least=0), 1e-300)))
        melt, ice = math.sqrt(self.liquid), math.sqrt(self.solid)
        warm = self.hot * (1 - erfc(-s / melt) / erfc(-self.speed / melt))
        cool = self.cold * (1 - erfc(s / ice) / erfc(self.speed / ice))
        return np.where(s < self.speed, self.latent + warm / self.liquid, cool / self.solid)

    def formula(self, dimension: int, t: float) -> str:
        """Its values at one time, as the `expression` of a case file."""
        s = f"x / {2 * math.sqrt(max(t, 1e-300))}"
        melt, ice = math.sqrt(self.liquid), math.sqrt(self.solid)
        warm = f"{self.hot / self.liquid} * (1 - erfc(-{s} / {melt}) / erfc({-self.speed / melt}))"
        cool = f"{self.cold / self.solid} * (1 - erfc({s} / {ice}) / erfc({self.speed / ice}))"
        return f"where({s} < {self.speed}, {self.latent} + {warm}, {cool})"


SOLUTIONS = {
    "barenblatt": Barenblatt,
    "fractional_barenblatt": FractionalBarenblatt,
    "poisson_kernel": PoissonKernel,
    "extinction": Extinction,
    "neumann_stefan": NeumannStefan,
}

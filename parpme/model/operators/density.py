"""Operators whose Lévy measure has a density."""

import functools
import math
from dataclasses import dataclass, replace
from typing import Any, ClassVar

import numpy as np

from parpme import notices
from parpme.discretisation.bernstein import Bernstein
from parpme.discretisation.integration import Function, broadcasting, evaluate
from parpme.discretisation.weights.base import Weights
from parpme.discretisation.weights.measure import Measure
from parpme.discretisation.weights.selling import diffusion_stencil
from parpme.discretisation.weights.stencil import combine
from parpme.discretisation.weights.survey import survey
from parpme.errors import InputError, choice
from parpme.helptext import brief, with_parameters_of
from parpme.model.arguments import check_arguments
from parpme.model.checks import integer, number
from parpme.model.formula import Formula
from parpme.model.grid import AXES, Grid, InH, length_at
from parpme.model.operators.base import OfLaplacian, Term, not_of_laplacian
from parpme.model.operators.local import Laplacian
from parpme.model.operators.rings import warn_of_a_ring

RULES = ("midpoint", "multilinear", "lagrange")


@dataclass(frozen=True, kw_only=True)
class _WithDensity(Term):
    """The choices that all these operators share.

    Parameters
    ----------
    method
        How the operator becomes weights. "power" takes it as a function of the discrete Laplacian, which is second
        order, and the default where it exists. The quadrature rules are "multilinear" (otherwise the default),
        "midpoint" and "lagrange". The next four parameters are for these alone.
    order
        Of the Lagrange rule, 2 (the default) to 7.
    singular
        What stands in for the jumps shorter than `radius`: "viscosity" (the default), a diffusion with their
        variance, or "none".
    radius
        A length, or a function of h. It counts as at least h, and by default is chosen for the best order.
    horizon
        A length, or a function of h. Longer jumps are dropped; by default none are.
    conductivity
        k(x) ≥ 0, as for `Laplacian`. The weight of a jump from x to y is multiplied by √(k(x) k(y)).
    """

    methods: ClassVar[tuple[str, ...]] = RULES
    method: str = "multilinear"
    order: int | None = None
    singular: str | None = None
    radius: InH | None = None
    horizon: InH | None = None
    conductivity: Any = None

    def __post_init__(self) -> None:
        super().__post_init__()
        values = vars(self)
        values["method"] = choice("method", self.method, self.methods)
        if self.method == "power":
            for key in ("order", "singular", "radius", "horizon"):
                if values[key] is not None:
                    raise InputError('the method "power" has no use for it. Set method = "multilinear".', key)
            return
        values["singular"] = choice("singular", self.singular or "viscosity", ("viscosity", "none"))
        if self.method == "lagrange":
            values["order"] = integer("order", 2 if self.order is None else self.order, least=2, most=7)
        elif self.order is not None:
            raise InputError('only the Lagrange rule has an order. Set method = "lagrange".', "order")

    def _horizon(self, grid: Grid) -> float:
        return math.inf if self.horizon is None else length_at("horizon", self.horizon, grid.h)

    def _whole_density(self, dimension: int) -> Function:
        raise NotImplementedError

    def density(self, grid: Grid) -> Function:
        whole, horizon = self._whole_density(grid.dimension), self._horizon(grid)
        return broadcasting(lambda *z: np.where(sum(c * c for c in z) <= horizon**2, evaluate(whole, z), 0.0))

    def _quadrature(self, measure: Measure, grid: Grid, alpha: float) -> Weights:
        from parpme.discretisation.weights import quadrature  # Late, so that local problems start without SciPy.

        spacing = grid.spacing
        radius = self._best_radius(grid, alpha) if self.radius is None else length_at("radius", self.radius, grid.h)
        radius = max(*spacing, radius)
        rule: quadrature.Rule
        if self.order is not None:
            rule = quadrature.Lagrange(measure, spacing, radius, self.order)
        else:
            kind = quadrature.Midpoint if self.method == "midpoint" else quadrature.Multilinear
            rule = kind(measure, spacing, radius)
        if self.singular == "none":
            if rule.total <= 1e-9 * np.trace(rule.hole_moments()) / rule.radius**2:
                notices.warn(
                    'All jumps of an operator are shorter than its radius, and singular = "none" drops them. '
                    'Use "viscosity", or refine the grid.'
                )
            return rule
        values, vectors = np.linalg.eigh(rule.hole_moments() / 2)
        viscosity = diffusion_stencil(vectors * np.sqrt(np.maximum(values, 0)), spacing, grid.cells_per_feature)
        return combine([(1.0, rule), (1.0, viscosity)])

    def _best_radius(self, grid: Grid, alpha: float) -> float:
        """Balance the viscosity's error r^(4 - α) against the rule's."""
        if self.singular == "none" or alpha <= 0:
            return max(grid.spacing)
        # A rule of degree q - 1 errs by h^q r^(2 - α - q) on the leading term |z|² of ψ.
        q = 2 if self.order is None else self.order // 2 * 2 + 2
        cells = grid.cells_per_feature / (1 if self.order is None else 2)  # A cube reaches farther than a ball.
        return max(grid.spacing) * cells ** (2 / (q + 2))


@dataclass(frozen=True)
class _Stable(_WithDensity):
    """A radial density that is the fractional Laplacian's near 0. α = 2 is the Laplacian."""

    alpha: float

    def __post_init__(self) -> None:
        super().__post_init__()
        number("alpha", self.alpha, above=0, most=2)

    @property
    def is_local(self) -> bool:
        return self.alpha == 2

    @property
    def _rate(self) -> float:
        """The inverse of the length on which the density is damped."""
        return 0.0

    def _damping(self, dimension: int) -> Function | None:
        """The factor, a function of |z|, on the fractional density."""
        return None

    def discretise(self, grid: Grid) -> Weights:
        n, alpha = grid.dimension, self.alpha
        if alpha == 2:
            return Laplacian().discretise(grid)
        if self.method == "power":
            from parpme.discretisation.weights.subordinated import Subordinated  # Late, as above.

            return Subordinated(n, grid.h, alpha, self._rate, aspects=tuple(h / grid.h for h in grid.spacing))
        radius, horizon = (
            None if given is None else length_at(key, given, grid.h)
            for key, given in (("radius", self.radius), ("horizon", self.horizon))
        )
        bare = replace(
            self, coefficient=1.0, phi=None, theta=None, split=None, conductivity=None, radius=radius, horizon=horizon
        )
        weights, warnings = bare._rule(replace(grid, exterior=0.0))
        for text in warnings:
            notices.warn(text)
        return weights

    @functools.lru_cache(maxsize=4)  # noqa: B019  (These operators hold only numbers.)
    def _rule(self, grid: Grid) -> tuple[Weights, list[str]]:
        """The quadrature with its warnings. It can take longer than a small solve, so a sweep of those shares it."""
        n, length, warnings = grid.dimension, 1 / self._rate if self._rate else math.inf, list[str]()
        measure = Measure(self._whole_density(n), n, even=True, radial=True, horizon=self._horizon(grid), length=length)
        with notices.collecting(warnings):
            return self._quadrature(measure, grid, self.alpha), warnings

    def _whole_density(self, dimension: int) -> Function:
        n, alpha = dimension, self.alpha
        constant = 2**alpha * math.gamma((n + alpha) / 2) / (math.pi ** (n / 2) * -math.gamma(-alpha / 2))
        damping = self._damping(n)

        @broadcasting
        def density(*z: np.ndarray) -> np.ndarray:
            square = np.asarray(sum(c * c for c in z))
            values = constant * square ** (-(n + alpha) / 2)
            return values * damping(np.sqrt(square)) if damping else values

        return density

    def as_function(self, grid: Grid) -> OfLaplacian:
        if self.alpha < 2:
            for key in (key for key in ("radius", "horizon", "order") if getattr(self, key) is not None):
                raise not_of_laplacian("this belongs to a quadrature on a lattice", key)
            if self.method != type(self).method or self.singular == "none":
                raise not_of_laplacian(
                    "this asks for a quadrature on a lattice", "singular" if self.singular == "none" else "method"
                )
        axes = self.axes_on(grid)
        return OfLaplacian(self._function(grid.space_dimension_of(axes)), [1.0] * len(axes))

    def _function(self, dimension: int) -> Bernstein:
        """Its symbol, as a function of the Laplacian's."""
        return Bernstein(self.alpha, self._rate)

    def as_power(self, h: float) -> tuple[float, float] | None:
        if self.method != "power":
            return None
        # The symbol (m² + λ)^(α/2) - m^α, and its logarithmic slope, at λ = 1/h².
        s, square = self.alpha / 2, (self._rate * h) ** 2
        value = square**s * math.expm1(s * math.log1p(1 / square)) if square > 1e-300 else 1.0
        return min(self.alpha * (1 + square) ** (s - 1) / value, 2.0), value / h**self.alpha


@dataclass(frozen=True, kw_only=True)
class _Subordinate(_Stable):
    """One that is also a function of the Laplacian."""

    methods: ClassVar[tuple[str, ...]] = ("power", *RULES)
    method: str = "power"


@brief
@with_parameters_of(_WithDensity, Term)
@dataclass(frozen=True)
class FractionalLaplacian(_Subordinate):
    """-(-Δ)^(α/2), the generator of the symmetric α-stable process. It is often written with s = α/2.

    Parameters
    ----------
    alpha
        The order α, with 0 < α ≤ 2. α = 2 gives the Laplacian.

    Examples
    --------
    cos 2x decays at the rate 2^α:

    >>> grid = pm.Grid(0, 2 * np.pi, 256, "periodic")
    >>> problem = pm.Problem(grid=grid, operator=pm.FractionalLaplacian(1.5), initial=lambda x: np.cos(2 * x))
    >>> u = pm.solve(problem, end=0.1, step=0.01, method="rkl2").gather()
    >>> print(round(-np.log(u.max()) / 0.1, 1))
    2.8
    """


@brief
@with_parameters_of(_WithDensity, Term)
@dataclass(frozen=True)
class Relativistic(_Subordinate):
    """m^α - (m² - Δ)^(α/2), which is fractional below the length 1/m and diffusive above it.

    Parameters
    ----------
    alpha
        The order α, with 0 < α ≤ 2. α = 2 gives the Laplacian.
    mass
        m, an inverse length, at least 0.

    Examples
    --------
    cos 2x decays at the rate √(1.5² + 2²) - 1.5:

    >>> grid = pm.Grid(0, 2 * np.pi, 256, "periodic")
    >>> problem = pm.Problem(grid=grid, operator=pm.Relativistic(1, mass=1.5), initial=lambda x: np.cos(2 * x))
    >>> u = pm.solve(problem, end=0.1, step=0.01, method="rkl2").gather()
    >>> print(round(-np.log(u.max()) / 0.1, 1))
    1.0
    """

    mass: float

    def __post_init__(self) -> None:
        super().__post_init__()
        number("mass", self.mass, least=0)

    @property
    def _rate(self) -> float:
        return self.mass

    def _damping(self, dimension: int) -> Function | None:
        from scipy.interpolate import CubicSpline
        from scipy.special import kve

        # Bessel functions would take most of the set-up time; a spline in log r is as accurate.
        nu, logs = (dimension + self.alpha) / 2, np.linspace(-40, 7, 4000)
        x = np.exp(logs)
        spline = CubicSpline(logs, 2 ** (1 - nu) / math.gamma(nu) * x**nu * kve(nu, x))
        return lambda r: spline(np.log(np.clip(self.mass * r, x[0], x[-1]))) * np.exp(-self.mass * r)


@brief
@with_parameters_of(_WithDensity, Term)
@dataclass(frozen=True)
class Tempered(_Stable):
    """The fractional Laplacian with its long jumps damped: the symmetric CGMY process, with Y = α and G = M = decay.

    Parameters
    ----------
    alpha
        The order α, with 0 < α ≤ 2. α = 2 gives the Laplacian.
    decay
        An inverse length, at least 0. The density of a jump z is multiplied by exp(-decay · ‖z‖).

    Examples
    --------
    cos 2x decays at the rate 1 - (2/π) log 2:

    >>> grid = pm.Grid(0, 2 * np.pi, 256, "periodic")
    >>> problem = pm.Problem(grid=grid, operator=pm.Tempered(1, decay=2), initial=lambda x: np.cos(2 * x))
    >>> u = pm.solve(problem, end=0.1, step=0.01, method="rkl2").gather()
    >>> print(round(-np.log(u.max()) / 0.1, 1))
    0.6
    """

    decay: float

    def __post_init__(self) -> None:
        super().__post_init__()
        number("decay", self.decay, least=0)

    @property
    def _rate(self) -> float:
        return self.decay

    def _damping(self, dimension: int) -> Function | None:
        return lambda r: np.exp(-self.decay * r)

    def _function(self, dimension: int) -> Bernstein:
        return Bernstein(self.alpha, self.decay, tempered_in=dimension)


@brief
@with_parameters_of(_WithDensity, Term)
@dataclass(frozen=True)
class Density(_WithDensity):
    """Jumps with a density μ of your own: L ψ(x) = ∫ (ψ(x + z) - ψ(x)) μ(z) dz.

    Parameters
    ----------
    expression
        μ, as a function of the jump's coordinates (x, ...). It must be even and at least 0, and min(1, ‖z‖²) μ must
        be integrable.
    alpha
        If μ grows like ‖z‖^(-N - α) at 0 in N dimensions, that α. It sets the default radius, and is measured if
        not given.

    Examples
    --------
    cos 2x decays at the rate ∫ (1 - cos 2z) μ dz = 8/5:

    >>> grid = pm.Grid(0, 2 * np.pi, 256, "periodic")
    >>> problem = pm.Problem(grid=grid, operator=pm.Density(lambda z: np.exp(-abs(z))), initial=lambda x: np.cos(2 * x))
    >>> u = pm.solve(problem, end=0.1, step=0.01, method="rkl2").gather()
    >>> print(round(-np.log(u.max()) / 0.1, 1))
    1.6
    """

    expression: Function
    alpha: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if not callable(self.expression):
            raise InputError("the density is not a function. Give one of (x, ...).", "expression")
        if self.alpha is not None and number("alpha", self.alpha, above=0, most=2) == 2:
            raise InputError("a density with α = 2 is not a Lévy measure. Use the Laplacian.", "alpha")

    def _whole_density(self, dimension: int) -> Function:
        return self.expression

    def as_function(self, grid: Grid) -> OfLaplacian:
        raise not_of_laplacian("a density is summed over a lattice")

    def discretise(self, grid: Grid) -> Weights:
        if grid.dimension > 1:  # A lone argument may have any name.
            check_arguments("expression", self.expression, list(self.axes or AXES[: grid.dimension]))
        h = max(grid.spacing)
        cells = [math.ceil(n * (own / h)) for n, own in zip(grid.cells, grid.spacing)]
        measure = survey(self.expression, cells, h, self._horizon(grid))
        if isinstance(self.expression, Formula):
            warn_of_a_ring(self.expression, measure, grid, self._horizon(grid))
        measured = measure.order(grid.h)
        return self._quadrature(measure, grid, self.alpha or measured + 1e-3)

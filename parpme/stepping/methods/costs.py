"""Whether explicit stages or an implicit solve do less work. Work is counted and not timed, so that runs repeat."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

from parpme.model.phi import General
from parpme.solvers.stage import Work
from parpme.system.equation import Equation


class Price(NamedTuple):
    """What something takes: products with the operators, other work on each cell, and calls."""

    products: float
    per_cell: float
    calls: float


@dataclass(frozen=True)
class CostTuning:
    """Costs, in fused stages of one cell. They are rough figures from the benchmarks, and sway only the speed."""

    call: float = 40_000
    """A call, however small the grid is."""
    phi: float = 1.0
    open_phi: float = 10.0
    """A φ that the kernels have in closed form, and any other."""
    local_term: float = 3.0
    """The values of a local term."""
    inverse: float = 3.0
    searched_inverse: float = 100.0
    """Finding u from u + c φ(u): directly, and by a search, as for a formula or for several φ."""
    fused_stage: Price = Price(products=0, per_cell=0, calls=1)
    """An explicit stage in one sweep, besides its φ."""
    stage: Price = Price(products=1, per_cell=2, calls=3)
    """Any other, besides its φ, which then counts twice."""
    newton: Price = Price(products=2, per_cell=5, calls=15)
    inverses: float = 4.0
    """A Newton iteration, and how many inverses that takes besides."""
    krylov: Price = Price(products=1, per_cell=10, calls=8)
    """A Krylov iteration with its V-cycle."""
    directed: float = 4.0
    """The factor on both without symmetry: GMRES in double precision, and a cycle that is set up anew each time."""
    first_iterations: tuple[float, float] = (2.5, 5.0)
    """The Newton and Krylov iterations that are expected of an implicit step before one has been taken."""
    remembered_steps: int = 4
    """After that they are a running mean over about so many, so that one hard step does not decide."""


COSTS = CostTuning()


class Iterations(NamedTuple):
    """Running means of the Newton and Krylov iterations in an implicit step."""

    usual_iterations: Sequence[float] = ()

    def after(self, work: Work) -> "Iterations":
        """The same with one more step."""
        counts, n = (work.newton, work.krylov), COSTS.remembered_steps
        means = self.usual_iterations or counts
        return Iterations([((n - 1) * mean + count) / n for mean, count in zip(means, counts)])


class Costs(NamedTuple):
    """The costs of an explicit stage, a Newton iteration and a Krylov iteration."""

    stage: float
    newton: float
    krylov: float

    @staticmethod
    def of(equation: Equation) -> "Costs":
        """The costs on an equation's whole grid."""
        terms = equation.terms
        product = sum(term.spec.cost for term in terms)

        def cost(price: Price, besides: float = 0.0) -> float:
            per_cell = price.products * product + price.per_cell + besides
            return equation.problem.grid.size * per_cell + price.calls * COSTS.call

        phi = sum(COSTS.phi if term.phi.closed_form else COSTS.open_phi for term in terms)
        phi += COSTS.local_term * len(equation.local)
        inverse = sum(COSTS.searched_inverse if isinstance(term.phi, General) else COSTS.inverse for term in terms)
        inverse += COSTS.searched_inverse * (sum(not term.carries_content for term in terms) > 1)
        is_fused = len(terms) == 1 and terms[0].has_sweep
        stage = cost(COSTS.fused_stage, phi) if is_fused else cost(COSTS.stage, 2 * phi)
        factor = 1.0 if equation.is_symmetric else COSTS.directed
        return Costs(stage, factor * cost(COSTS.newton, COSTS.inverses * inverse), factor * cost(COSTS.krylov))

    def of_implicit_step(self, iterations: Iterations) -> float:
        """The cost of a step which takes the usual iterations."""
        newton, krylov = iterations.usual_iterations or COSTS.first_iterations
        return self.newton * newton + self.krylov * krylov

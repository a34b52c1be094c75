"""Sort a problem's terms into the operators that a step applies. Nothing here allocates the grid."""

import copy
from collections.abc import Iterable
from dataclasses import replace

from parpme.discretisation.weights.split import split
from parpme.distributed.partition import Partition
from parpme.errors import InputError, under
from parpme.linalg.spec import OperatorSpec, Summand
from parpme.model.grid import length_at
from parpme.model.operators import Term
from parpme.model.operators.base import Sum
from parpme.model.phi import General, Phi, as_phi
from parpme.model.problem import Problem
from parpme.model.region import Region
from parpme.model.settings import SOLVER_TOLERANCE, STEP_TOLERANCE, Solver, Time
from parpme.solvers.stage import L, NonlinearTerm

STABLE_THETA = 0.5


def implicit_part(terms: Iterable[NonlinearTerm[L]]) -> list[NonlinearTerm[L]]:
    """Of terms whose weights are their θ, those with a share θ."""
    return [term for term in terms if term.weight > 0]


def explicit_part(terms: Iterable[NonlinearTerm[L]]) -> list[NonlinearTerm[L]]:
    """Of terms whose weights are their θ, the shares 1 - θ."""
    return [replace(term, weight=1 - term.weight) for term in terms if term.weight < 1]


def _check_spectral(term: Term, h: float) -> None:
    if term.as_power(h) is None or term.split is not None or term.medium is not None:
        raise InputError(
            "mirrored jumps keep their weights positive only for a power of the discrete Laplacian. "
            'Use method = "power" without a split or a conductivity, or set domain.nonlocal = "restricted".'
        )


class Plan:
    """A problem as it will be solved on some ranks.

    Attributes
    ----------
    terms
        At most two for each φ. The weight of each is its θ.
    implicit, explicit
        Their shares θ and 1 - θ.
    adaptive
        Whether steps follow an estimate of their error.
    method, tolerance
        The name of the integrator, and the error that each adaptive step may have. Each attempt at an accuracy
        has a plan `with_tolerance` of its own.
    """

    def __init__(self, problem: Problem, time: Time, solver: Solver, ranks: int) -> None:
        if time.is_steady:  # It does not depend on the steps, and only implicit ones can be long enough.
            time = replace(time, step="auto", method="theta", accuracy=None)
        if time.is_steady or time.method != "theta":  # These treat all terms alike.
            time, terms = replace(time, theta=1.0, monotone=True), problem.operator.terms
            problem = replace(problem, operator=Sum(tuple(replace(term, theta=None, split=None) for term in terms)))
        self.method, self.tolerance = time.method, time.tolerance or STEP_TOLERANCE
        self.problem, self.time, self.solver, self.domain = problem, time, solver, Region.of(problem)
        if not problem.operator.is_local:
            self.domain.check_nonlocal()
        by_phi: dict[Phi, list[tuple[float, Summand]]] = {}
        fresh: dict[tuple[type, int], Phi] = {}
        for index, term in enumerate(problem.operator.terms):
            with under(f"operator.{index}"):
                pieces = self._discretise(term, f"operator.{index}")
            if not time.monotone and any(theta < STABLE_THETA for theta, _ in pieces):
                raise InputError(
                    "beyond the CFL limit, θ below ½ is unstable. Use θ ≥ 0.5 in all terms.", "time.monotone"
                )
            if term.coefficient:
                phi = as_phi(problem.phi if term.phi is None else term.phi)
                if isinstance(phi, General):
                    phi = fresh.setdefault((type(phi), id(vars(phi)["expression"] or phi)), replace(phi))
                by_phi.setdefault(phi, []).extend(pieces)
        self.terms = [term for phi, pieces in by_phi.items() for term in self._merge(phi, pieces)]
        robin = next((c.transfer for c in self.domain.conditions.values() if c.transfer), None)
        if robin and len(self.terms) > 1:
            raise InputError(
                "a Robin wall needs one φ and one θ to refer to, and the operators have several. Give all the same.",
                robin.key,
            )
        pencils = any(term.operator.uses_pencils for term in self.terms)
        self.partition = Partition.choose(problem.grid.cells, ranks, pencils=pencils)
        self.implicit, self.explicit = implicit_part(self.terms), explicit_part(self.terms)
        # A differential operator's CFL limit is short enough for accuracy as well; a milder one's is not.
        limited = not self.implicit and problem.operator.is_local and problem.reaction is None and not time.accuracy
        self.adaptive = time.step == "auto" and not limited and not time.is_steady

    @property
    def solver_tolerance(self) -> float:
        """That which was given; or else one that follows from the accuracy, or the default."""
        following = min(max(self.tolerance / 30, 1e-14), 1e-5) if self.time.accuracy else SOLVER_TOLERANCE
        return self.solver.tolerance or following

    def with_tolerance(self, tolerance: float) -> "Plan":
        """The same with another tolerance for the steps."""
        other = copy.copy(self)
        other.tolerance = tolerance
        return other

    def _discretise(self, term: Term, key: str) -> list[tuple[float, Summand]]:
        """A user's term as weights, each with its θ."""
        grid = self.problem.grid
        weights = term.discretise(grid)
        self.domain.check(weights)
        if self.domain.definition == "spectral" and not term.is_local:
            _check_spectral(term, grid.h)
        pieces = [(float(self.time.theta if term.theta is None else term.theta), weights)]
        if term.split is not None:
            near, far = split(weights, length_at("split", term.split, grid.h) / grid.h)
            pieces = [(1.0, near), (0.0, far)]
        return [(theta, Summand(float(term.coefficient), part, term, key)) for theta, part in pieces]

    def _merge(self, phi: Phi, pieces: list[tuple[float, Summand]]) -> list[NonlinearTerm[OperatorSpec]]:
        """One term if all pieces have the same θ; else an implicit and an explicit one."""
        thetas = {theta for theta, _ in pieces}
        sums = [(thetas.pop(), [summand for _, summand in pieces])] if len(thetas) == 1 else [
            (1.0, [s._replace(factor=s.factor * theta) for theta, s in pieces if theta > 0]),
            (0.0, [s._replace(factor=s.factor * (1 - theta)) for theta, s in pieces if theta < 1]),
        ]  # fmt: skip
        return [NonlinearTerm(OperatorSpec.of(self.domain, parts, self.solver.backend), phi, t) for t, parts in sums]

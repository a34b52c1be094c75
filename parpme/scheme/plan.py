"""Sort a problem's terms into the operators that a step applies. Nothing here allocates the grid."""

from dataclasses import dataclass

from parpme.errors import InputError, under
from parpme.maths.grid import length_at
from parpme.maths.operators import Term
from parpme.maths.phi import General, Phi, as_phi
from parpme.maths.problem import Problem
from parpme.maths.weights.base import Weights
from parpme.maths.weights.split import FarPart, split
from parpme.maths.weights.stencil import combine
from parpme.parallel.backends import choose_backend
from parpme.parallel.partition import Partition
from parpme.scheme.settings import Solver, Time

STABLE_THETA = 0.5


@dataclass(frozen=True)
class Group:
    """Weights that act on one φ, a share θ of them implicitly."""

    weights: Weights
    phi: Phi
    theta: float
    backend: str
    pieces: tuple[tuple[float, Weights, Term], ...]
    """The factors and weights that add up to `weights`, each with the term that it came from."""


class Plan:
    """The groups of a problem, at most one implicit and one explicit for each φ, and its partition."""

    def __init__(self, problem: Problem, time: Time, solver: Solver, ranks: int) -> None:
        self.problem, self.time, self.solver = problem, time, solver
        by_phi: dict[Phi, list[tuple[float, float, Weights, Term]]] = {}
        fresh: dict[int, Phi] = {}
        for index, term in enumerate(problem.operator.terms):
            with under(f"operator.{index}"):
                weights = term.discretise(problem.grid)
                if problem.grid.boundary == "reflect" and not weights.even:
                    raise InputError(
                        "a reflecting boundary needs an operator that is symmetric in each axis by itself, and this "
                        'one has oblique jumps. Use boundary = "exterior" or "periodic".'
                    )
                pieces = [(float(time.theta if term.theta is None else term.theta), weights)]
                if term.split is not None:
                    near, far = split(weights, length_at("split", term.split, problem.grid.h) / problem.grid.h)
                    pieces = [(1.0, near), (0.0, far)]
            if not time.monotone and any(theta < STABLE_THETA for theta, _ in pieces):
                raise InputError(
                    "beyond the CFL limit, θ below ½ is unstable. Use θ ≥ 0.5 in all terms.", "time.monotone"
                )
            if term.coefficient:
                phi = as_phi(problem.phi if term.phi is None else term.phi)
                if isinstance(phi, General):
                    phi = fresh.setdefault(id(phi.expression), General(phi.expression))
                by_phi.setdefault(phi, []).extend((float(term.coefficient), *piece, term) for piece in pieces)
        self.groups = [group for phi, pieces in by_phi.items() for group in self._merge(phi, pieces)]
        pencils = any(group.backend == "fft" for group in self.groups)
        self.partition = Partition.choose(problem.grid.cells, ranks, pencils=pencils)
        self.implicit = [group for group in self.groups if group.theta > 0]
        self.explicit = [group for group in self.groups if group.theta < 1]
        # A differential operator's CFL limit is short enough for accuracy as well; a milder one's is not.
        limited = not self.implicit and problem.operator.is_local
        self.adaptive = time.step == "auto" and not limited

    def _merge(self, phi: Phi, pieces: list[tuple[float, float, Weights, Term]]) -> list[Group]:
        thetas = {theta for _, theta, _, _ in pieces}
        sums = [(thetas.pop(), [(c, weights, term) for c, _, weights, term in pieces])] if len(thetas) == 1 else [
            (1.0, [(c * theta, weights, term) for c, theta, weights, term in pieces if theta > 0]),
            (0.0, [(c * (1 - theta), weights, term) for c, theta, weights, term in pieces if theta < 1]),
        ]  # fmt: skip
        groups = []
        for theta, parts in sums:
            weights = combine([part[:2] for part in parts])
            far = any(isinstance(part, FarPart) for _, part, _ in parts)
            backend = "fft" if far else choose_backend(self.solver.backend, weights, self.problem.grid.cells)
            groups.append(Group(weights, phi, theta, backend, tuple(parts)))
        return groups

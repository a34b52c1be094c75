"""SNES newtonls on the residual, with line searches and a stopping test in the L1 norm.

The L1 norm is the scheme's own: it bounds the error of a step. PETSc's line searches demand a fall of
the 2-norm in every iteration, which holds fronts back; they stay selectable.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from parpme.distributed.jit import load
from parpme.distributed.runtime import PETSc, default_options
from parpme.model.phi.base import EPS
from parpme.solvers.graph import KERNELS, Graph
from parpme.solvers.jacobian import LinearSystem, jacobian_for
from parpme.solvers.krylov import OURS, Krylov, pc_of, use_preconditioner
from parpme.solvers.residual import Equations, Evaluation, Residual
from parpme.solvers.stage import Work
from parpme.terms.operators.backend import WORTH_A_STENCIL
from parpme.terms.operators.term import PlannedTerm, Terms

Reason = PETSc.SNES.ConvergedReason


@dataclass(frozen=True)
class NewtonTuning:
    """The constants of Newton's method. Those without another reason are what worked on the hard steps."""

    most_iterations: int = 1000
    """For all the attempts at one stage: far more than any of the hard steps takes."""

    # The line search
    armijo: float = 1e-4
    """On a smoothed graph a step must bring this share of the fall that it promises: the textbook value."""
    armijo_trials: int = 30
    """The lengths that are tried for that. The last is 2e-9 of the step."""
    bold_trials: int = 2
    bold_iterations: int = 4
    """Where links are not linear, the first iterations try so few, and take the last anyway. A sound step may upset a
    stiff link by far more than the norm, which the next one mends. Later ones follow the rule, and so cannot cycle."""
    overfilled: float = 100.0
    """A norm of so many times all the mass there is shows that large cells have been given more than they can get."""

    # The forcing term, which is the relative tolerance of a linear solve
    usual_forcing: float = 1e-2
    """The term of the first solve, and while progress is slow. No solve on a smoothed graph is looser."""
    loosest_forcing: float = 0.1
    """The term of a last solve, which has little left to do."""
    tightest_forcing: float = 1e-6
    """More digits are spoilt by the nonlinearity, or by single precision."""
    aim: float = 0.3
    """The share of the target that a last solve aims at, since it measures its residual in another norm."""

    # The test for a norm that rounding keeps above the target
    roundings: float = 16.0
    """The roundings of w, u and φ that evaluating F may add up to."""
    stalled_ratio: float = 0.5
    """An iteration that leaves more than this share of such a norm shows that it is rounding."""
    trusted_share: float = 1e-5
    """The rounding of w excuses at most this share of the data. A diverging w would else excuse any residual."""
    trusted_share_nonuniform: float = 1e-2
    """The same where ν varies. Behind a poor conductor w stays large in the longest steps, and does not tend to 0."""
    trusted_roundings: float = 64.0
    """So many roundings of u and φ are excused on top of that."""


NEWTON = NewtonTuning()


@dataclass(frozen=True)
class StagnationTest:
    """Give up if so many `iterations` cut the norm by less than a `factor`.

    Do not begin if the guess has a norm of over `worst_guess` times the data.
    """

    iterations: int
    factor: float
    worst_guess: float = math.inf

    def has_stalled(self, norms: list[float], scale: float) -> bool:
        """Whether that is so, after these residuals."""
        if len(norms) <= self.iterations:
            return not norms[0] <= self.worst_guess * scale
        earlier = norms[1 : len(norms) - self.iterations + 1]  # The first iteration often raises the norm.
        return min(norms[-self.iterations + 1 :]) * self.factor > min(earlier)


@dataclass(frozen=True)
class NewtonResult:
    """How a run of Newton's method ended.

    Attributes
    ----------
    equations, target
        Its task.
    w, v, last
        The last iterate, its u - ū, and F there. The solver's next run overwrites the fields.
    floor
        What rounding alone leaves in the norm.
    work
        That of this run and the stage's earlier ones.
    """

    equations: Equations
    target: float
    converged: bool
    w: np.ndarray
    v: np.ndarray
    last: Evaluation
    floor: float
    work: Work


class PetscSolvers:
    """The `snes` and the `krylov` solver for some terms, with the options that have a prefix.

    They belong to no grid. One `Newton` at a time uses them, and what a user has set in them stays for the next.
    """

    def __init__(self, terms: Terms, prefix: str = "") -> None:
        comm, stencils = terms[0].operator.mesh.comm.petsc, [term.operator.stencil for term in terms]
        are_short = all(stencil and len(stencil.values) <= WORTH_A_STENCIL for stencil in stencils)
        # Under drift, algebraic multigrid does better than ours only where k jumps.
        are_short &= all(term.spec.is_symmetric for term in terms) or any(term.operator.has_medium for term in terms)
        self.prefix, self.krylov = prefix, Krylov(comm, prefix, jacobian_for(terms).method, may_go_algebraic=are_short)
        self.snes = snes = PETSc.SNES().create(comm)
        snes.setOptionsPrefix(prefix or None)
        snes.setType("newtonls")
        snes.setTolerances(rtol=0.0, atol=0.0, stol=0.0, max_it=NEWTON.most_iterations)
        snes.setMaxFunctionEvaluations(10**9)
        ksp = snes.getKSP()  # This one only hands over to the Jacobian.
        ksp.setOptionsPrefix(prefix + "newton_")
        ksp.setType("preonly")
        with pc_of(ksp) as pc:
            pc.setType(OURS)
        ksp.destroy()
        chosen = (f"snes_{name}" for name in ("linesearch_type", "linesearch_damping", "type"))
        self.has_our_search = not any(map(PETSc.Options(prefix or None).hasName, chosen))
        with default_options(prefix, {"snes_linesearch_type": "none"} if self.has_our_search else {}):
            snes.setFromOptions()

    def destroy(self) -> None:
        """Release them, after the last `Newton`."""
        self.snes.destroy()
        self.krylov.ksp.destroy()


@dataclass
class _Iteration:
    """What PETSc's callbacks share during one solve. `norms` are those of the guess and the iterates."""

    equations: Equations
    v: np.ndarray
    target: float
    stagnation: StagnationTest
    spent: Work
    norms: list[float] = field(default_factory=list)
    last: Evaluation = Evaluation(math.inf)
    floor: float = 0.0
    krylov: int = 0
    applications: int = 0
    first_2_norm: float = 0.0
    converged: bool = False
    is_evaluated: bool = False
    error: BaseException | None = None

    @property
    def work(self) -> Work:
        return self.spent + Work(max(len(self.norms) - 1, 0), self.krylov, self.applications)

    @property
    def exact_graph(self) -> Graph | None:
        """The graph, unless it is smoothed."""
        return self.equations.graph if isinstance(self.equations.graph, Graph) else None


class Newton:
    """Solves F(w) = 0 on the mesh of some terms.

    On an exact graph each cell steps as far as its next corner, which is fast but may cycle. On a smoothed one it
    backtracks by Armijo's rule, which converges from any guess.
    """

    _running: _Iteration

    def __init__(self, terms: Terms, solvers: PetscSolvers) -> None:
        self._mesh = mesh = terms[0].operator.mesh
        self._terms, self._snes = len(terms), solvers.snes
        load(mesh.comm, *KERNELS)
        scratch = mesh.field()
        self._residual = Residual(terms, scratch)
        self._jacobian = jacobian_for(terms)(terms, scratch, solvers.krylov)
        self._iterate = mesh.field()
        self._w, self._f = mesh.vector(self._iterate), mesh.vector(mesh.field())
        self._snes.setFunction(self._guarded(self._function), self._f)
        self._snes.setJacobian(lambda *_: None, self._jacobian.mat)  # It is linearised where it is solved.
        use_preconditioner(ksp := self._snes.getKSP(), self._guarded(self._direction))
        ksp.destroy()
        if solvers.has_our_search:
            self._snes.setLineSearchPreCheck(self._guarded(self._search))
        self._snes.setConvergenceTest(self._test)

    @staticmethod
    def fields(terms: Sequence[PlannedTerm]) -> float:
        """How many fields it takes: w, F, the step, the line search's and the scratch, and those of its parts."""
        return 5 + Residual.fields(len(terms)) + jacobian_for(terms).fields(len(terms))

    def allows(self, spent: Work) -> bool:
        """Whether a stage that has taken this much may take more."""
        return spent.newton < self._snes.getTolerances()[3]

    def solve(
        self, equations: Equations, guess: np.ndarray, v: np.ndarray, target: float, stagnation: StagnationTest,
        spent: Work,
    ) -> NewtonResult:  # fmt: skip
        """Iterate from a guess at w until the norm is below `target`. u - ū goes to `v`, which may hold the guess."""
        self._w.getArray()[:] = guess  # On all ranks, even empty ones, so that all drop PETSc's cached norm.
        self._running = run = _Iteration(equations, v, target, stagnation, spent)
        self._snes.solve(None, self._w)
        if run.error is not None:
            try:
                raise run.error
            finally:  # Its traceback holds PETSc objects, which a cycle through here would keep alive.
                run.error = None
        return NewtonResult(equations, target, run.converged, self._iterate, v, run.last, run.floor, run.work)

    def _guarded(self, callback: Callable[..., Any]) -> Callable[..., Any]:
        """An exception must not unwind through PETSc, so it is kept until the solve has ended."""

        def guarded(*arguments: Any) -> bool:
            if self._running.error is None:
                try:
                    callback(self._running, *arguments)
                except BaseException as error:
                    self._mesh.comm.share(error)
                    self._running.error = error
            return True

        return guarded

    def _function(self, run: _Iteration, snes: Any, w: Any, f: Any) -> None:
        if not (run.is_evaluated and f == self._f):
            run.last = self._residual.evaluate(run.equations, w.getArray(readonly=True), run.v, f.getArray())
            run.applications += self._terms
        run.is_evaluated = False

    def _direction(self, run: _Iteration, f: np.ndarray, delta: np.ndarray) -> None:
        added, corrections = self._residual.added, self._residual.corrections
        system = LinearSystem(
            run.equations, self._iterate, run.v, added, corrections, f, run.last.norm, _forcing_term(run)
        )
        count = self._jacobian.solve(system, delta)
        run.krylov, run.applications = run.krylov + count, run.applications + count * self._terms

    def _search(self, run: _Iteration, iterate: Any, direction: Any) -> None:
        """Shorten the step, and evaluate F at its end."""
        w, step, exact = iterate.getArray(readonly=True), direction.getArray(), run.exact_graph
        if exact:
            for cells in [slice(None)] if exact.is_uniform else self._mesh.chunks():
                exact.at(cells).limit_step(w[cells], step[cells])
        is_bold = any(run.equations.nonlinear_links) and len(run.norms) <= NEWTON.bold_iterations
        for halvings in range(NEWTON.bold_trials if is_bold else NEWTON.armijo_trials):
            if halvings:
                step *= 0.5
            run.last = self._residual.evaluate(run.equations, w, run.v, self._f.getArray(), step)
            run.applications += self._terms
            if exact and not halvings and run.last.norm > NEWTON.overfilled * run.equations.most:
                exact.limit_by_mass(self._mesh, w, step, run.equations.most)
                run.last = self._residual.evaluate(run.equations, w, run.v, self._f.getArray(), step)
                run.applications += self._terms
            # On an exact graph the norm often rises while a front moves, so it may.
            if exact or run.last.norm <= max((1 - NEWTON.armijo * 0.5**halvings) * run.norms[-1], run.floor):
                break
        run.is_evaluated = True

    def _test(self, snes: Any, iteration: int, norms: tuple[float, float, float]) -> int:
        run = self._running
        norm, history, equations = run.last.norm, run.norms, run.equations
        history.append(norm)
        if run.error is not None or not math.isfinite(norm):
            return Reason.DIVERGED_FUNCTION_DOMAIN
        if iteration == 0:
            run.first_2_norm = norms[2]
        # What rounding leaves in F: that of w, which an FFT spreads evenly, hence the 2-norm; of u; and of φ.
        mesh, graph = self._mesh, equations.graph
        count = mesh.occupied(equations.scale, graph.spread)
        of_w = EPS * (math.sqrt(count) * self._w.norm() if mesh.masses is None else mesh.distance(self._iterate))
        of_u = EPS * mesh.population * abs(equations.centre) + count * equations.noise
        of_data = of_u + count * graph.resolution
        run.floor = NEWTON.roundings * (of_w + of_data)
        share = NEWTON.trusted_share if equations.is_uniform else NEWTON.trusted_share_nonuniform
        trusted = min(run.floor, share * equations.scale + NEWTON.trusted_roundings * of_data)
        # A step's first guess is improved at least once, or very short steps would never change u.
        is_improved = run.spent.newton + len(history) > 1
        is_level = norm > NEWTON.stalled_ratio * history[-2] if iteration else is_improved or norm < of_w + of_u
        rtol, atol, _, _ = snes.getTolerances()
        suits_user = not (rtol or atol) or norms[2] <= max(atol, rtol * run.first_2_norm)
        is_small = norm <= max(run.target, of_u) and suits_user and is_improved
        if norm == 0 or is_small or (norm <= trusted and is_level):
            run.converged = True
            return Reason.CONVERGED_FNORM_ABS
        if run.stagnation.has_stalled(history, equations.scale) or not self.allows(run.work):
            return Reason.DIVERGED_MAX_IT
        return Reason.ITERATING

    def destroy(self) -> None:
        """Release all that has the size of this grid."""
        self._snes.reset()
        for item in (self._jacobian, self._w, self._f):
            item.destroy()


def _forcing_term(run: _Iteration) -> float:
    """The relative tolerance of a linear solve, after Eisenstat and Walker: as tight as progress can use."""
    enough = NEWTON.aim * run.target / run.last.norm
    progress = (run.norms[-1] / run.norms[-2]) ** 2 if len(run.norms) > 1 else 1.0
    loosest = NEWTON.loosest_forcing if run.exact_graph else NEWTON.usual_forcing
    wanted = max(enough, min(NEWTON.usual_forcing, progress), NEWTON.tightest_forcing)
    return min(loosest, wanted)

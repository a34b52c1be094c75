"""Sort a problem into the terms of m ∂t u = Σ A φ(u) + Σ r + s. Nothing here allocates the grid."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from parpme.data.averages import scattered
from parpme.data.modulation import Modulation
from parpme.data.sampling import SAMPLING
from parpme.discretisation.weights.split import split
from parpme.distributed.partition import Partition
from parpme.errors import InputError, choice, under
from parpme.model.all_space import far_end_for
from parpme.model.formula import Formula
from parpme.model.grid import length_at
from parpme.model.operators import Term
from parpme.model.phi import General, Phi, as_phi
from parpme.model.problem import Problem
from parpme.model.region import Range, Region
from parpme.model.settings import Time
from parpme.model.signal import Signal, SignalOfT
from parpme.model.walls import wall_key
from parpme.terms.drift.term import drift_terms
from parpme.terms.local.law import LawOnWall
from parpme.terms.local.reaction import Reaction
from parpme.terms.local.term import LocalTerm
from parpme.terms.local.wall import WallPlace
from parpme.terms.materials.conduction import Conduction, conducting
from parpme.terms.materials.kirchhoff import Kirchhoff
from parpme.terms.operators.backend import LevySum, Summand
from parpme.terms.operators.graded.spec import GradedSpec
from parpme.terms.operators.graded.sums import GradedSum, GradedSummand
from parpme.terms.operators.operator import Memory, OperatorSpec
from parpme.terms.operators.spec import AUTO, BACKENDS, Wish, spec_of
from parpme.terms.operators.term import PlannedTerm, explicit_part, implicit_part
from parpme.terms.sources.flux import WallFlux
from parpme.terms.sources.point import AtPoint
from parpme.terms.sources.source import Source
from parpme.terms.sources.total import Sources
from parpme.terms.sources.volume import VolumeSource

STABLE_THETA = 0.5
"""The least θ with which steps beyond the CFL limit are stable."""
Pieces = list[tuple[float, Any]]
"""Summands, on a lattice or on a graded grid, each with its θ."""


@dataclass(frozen=True)
class Equation:
    """The terms of a problem, and how its cells are shared among some ranks.

    Attributes
    ----------
    terms
        The A φ(u). The weight of each is its θ. The Lévy operators make at most two for each φ.
    local, sources
        The r and the s.
    """

    problem: Problem
    region: Region
    terms: list[PlannedTerm]
    local: list[LocalTerm]
    sources: list[Source]
    partition: Partition

    @staticmethod
    def of(
        problem: Problem, time: Time, backend: str, ranks: int, fitted: frozenset[str] | None = None,
        usual: Range | None = None, *, is_limited: bool = False,
    ) -> "Equation":  # fmt: skip
        """The equation of a problem, whose terms have the θ of `time` unless they have their own.

        See `Wish` for `fitted`, `Body` for `usual`, and `DriftTerm` for `is_limited`.
        """
        region = Region.of(problem, far_end=far_end_for(problem, time), start=time.interval[0], usual=usual)
        wish = Wish(choice("solver.backend", backend, [AUTO, *BACKENDS]), fitted)
        region, terms = _levy_terms(problem, region, time, wish)
        local, sources = [], []
        for part in _further_terms(problem, region, tuple(terms)):
            if isinstance(part, LocalTerm):
                local.append(part)
            elif isinstance(part, Source):
                sources.append(part)
            elif isinstance(part, PlannedTerm):
                _check_stable(time, time.theta)
                terms.append(replace(part, weight=float(time.theta)))
            else:
                raise InputError(f"{part!r:.60} is not a term. Give a LocalTerm, a Source or a PlannedTerm.", "terms")
        if region.body and not all(isinstance(term, Conduction) for term in terms):
            raise InputError("a further operator would not know the materials. Remove one of the two.", "terms")
        if drift := drift_terms(problem, region, time, is_limited=is_limited):
            _check_stable(time, time.theta)
            if region.body and [term.weight for term in terms] != [time.theta]:
                raise InputError("a moving material conducts by one θ, that of [time]. Remove any other.", "operator")
            terms += drift
        pencils = any(term.spec.uses_pencils for term in terms)
        partition = Partition.choose(problem.grid.cells, ranks, pencils=pencils)
        equation = Equation(problem, region, terms, local, sources, partition)
        for signal in equation.signals:
            signal.check_series(scattered(problem.grid, SAMPLING.probes), time.interval)
        return equation

    @property
    def implicit(self) -> list[PlannedTerm]:
        """The terms' shares θ."""
        return implicit_part(self.terms)

    @property
    def explicit(self) -> list[PlannedTerm]:
        """Their shares 1 - θ."""
        return explicit_part(self.terms)

    @property
    def signals(self) -> list[Signal]:
        """The given functions of the walls and of all terms."""
        parts: list[LocalTerm | Source | OperatorSpec] = [*self.local, *self.sources, *(t.spec for t in self.terms)]
        return [*self.region.data, *self.modulations, *(signal for part in parts for signal in part.signals)]

    @property
    def modulations(self) -> list[Signal]:
        """The operators' coefficients that are functions of t."""
        return [term.modulation.signal for term in self.terms if term.modulation]

    @property
    def fitted(self) -> frozenset[str]:
        """The case keys of the operators whose weights are replaced by fitted ones."""
        return frozenset().union(*(term.spec.fitted for term in self.terms))

    @cached_property
    def is_symmetric(self) -> bool:
        """Whether all its operators are, so that their eigenvalues are real."""
        return all(term.spec.is_symmetric for term in self.terms)

    @property
    def is_monotone(self) -> bool:
        """Whether all its terms are."""
        return all(term.is_monotone for term in self.terms)

    @property
    def source_fields(self) -> int:
        """How many fields the sources take; 0 if there are none."""
        return Sources.fields(self.sources)

    @property
    def field_bytes(self) -> int:
        """The size of one field on the largest rank."""
        return 8 * math.prod(self.partition.largest)

    def memory(self) -> list[Memory]:
        """What each of its parts says that it will take."""
        fields = self.source_fields + sum(term.fields(self.region.grid.dimension) for term in self.local)
        fields += self.region.body.fields if self.region.body else 0
        return [*(term.spec.memory(self.partition) for term in self.terms), Memory(fields * self.field_bytes)]


def _further_terms(problem: Problem, region: Region, levy: Sequence[PlannedTerm]) -> Iterator[object]:
    """What the source, the reaction, the walls and the extra terms add to the Lévy operators."""
    if problem.source_signal:
        yield from map(VolumeSource, problem.source_signal.summands)
    for index, source in enumerate(problem.point_sources):
        yield AtPoint(source, f"point_source.{index}", problem.grid.dimension, levy)
    for index, condition in region.conditions.items():
        if condition.flux and not condition.flux.is_zero:
            yield from (WallFlux(part, index) for part in condition.flux.summands)
    if problem.reaction is not None:
        yield Reaction(problem.reaction, problem.grid.dimension)
    for number, (table, wall) in zip(region.walls, problem.domain.on(problem.grid).values() if problem.domain else ()):
        yield from wall.discretise(WallPlace(region, number, wall_key(table), levy))
    for key, law in {law.key: law for law in region.laws.values()}.items():
        yield LawOnWall(
            law, *(WallPlace(region, wall, key, levy) for wall in region.laws if region.laws[wall].key == key)
        )
    for term in problem.terms:
        yield from term.discretise(region)


def _levy_terms(problem: Problem, region: Region, time: Time, wish: Wish) -> tuple[Region, list[PlannedTerm]]:
    """The region, and the problem's operators on it. Those with the same φ and function of t are added up."""
    if not problem.operator.is_local:
        region.check_nonlocal()
    groups: dict[tuple[Phi, Modulation | None], Pieces] = {}
    modulations: dict[object, Modulation] = {}
    fresh: dict[tuple[type, int], Phi] = {}
    kind, common = (Conduction, Kirchhoff.of(region.body)) if region.body else (PlannedTerm, problem.phi)
    for index, term in enumerate(problem.operator.terms):
        modulation, scale = None, term.largest_coefficient(time.interval)
        if callable(given := term.coefficient):
            signal = SignalOfT.of(f"operator.{index}.coefficient", given, problem.grid.dimension, least=0.0)
            modulation = modulations.setdefault(
                given if isinstance(given, Formula) else id(given), Modulation(signal, scale)
            )
        with under(f"operator.{index}"):
            term, conductivity = conducting(term, region.body) if region.body else (term, 1.0)
            pieces = _discretised(term, scale * conductivity, region, time.theta, f"operator.{index}")
        _check_stable(time, min(theta for theta, _ in pieces))
        if term.coefficient:
            phi = as_phi(common if term.phi is None else term.phi)
            if isinstance(phi, General):
                phi = fresh.setdefault((type(phi), id(vars(phi)["expression"] or phi)), replace(phi))
            groups.setdefault((phi, modulation), []).extend(pieces)
    if region.body and len(groups) > 1:
        raise InputError("with materials, all operators must vary alike in time. Give them one function.", "operator")
    if len(groups) == 1:  # Only then may there be a Robin wall, which has to know.
        region = replace(region, modulation=next(iter(groups))[1])
    seeds = problem.reaction is not None or bool(problem.terms)
    terms: list[PlannedTerm] = [
        kind(_spec(region, summands, wish, seeds=seeds), phi, theta, factor)
        for (phi, factor), pieces in groups.items()
        for theta, summands in _merged(pieces)
    ]
    robin = next((c.transfer for c in region.conditions.values() if c.transfer), None)
    if robin and len(terms) > 1:
        raise InputError(
            "a Robin wall needs one φ, one θ and one function of t to refer to, and the operators have several. "
            "Give all the same.",
            robin.key,
        )
    return region, terms


def _spec(region: Region, summands: tuple[Any, ...], wish: Wish, *, seeds: bool) -> OperatorSpec:
    if region.grid.is_lattice:
        return spec_of(LevySum(region, summands, seeds), wish)
    return GradedSpec(GradedSum(region, summands), wish.name)


def _check_stable(time: Time, theta: float) -> None:
    if not time.monotone and theta < STABLE_THETA:
        raise InputError("beyond the CFL limit, θ below ½ is unstable. Use θ ≥ 0.5 in all terms.", "time.monotone")


def _check_spectral(term: Term, h: float) -> None:
    if term.as_power(h) is None or term.split is not None or term.medium is not None:
        raise InputError(
            "mirrored jumps keep their weights positive only for a power of the discrete Laplacian. "
            'Use method = "power" without a split or a conductivity, or set domain.nonlocal = "restricted".'
        )


def _discretised(term: Term, factor: float, region: Region, theta: float, key: str) -> Pieces:
    """A user's term as summands, with a `factor` for its coefficient."""
    grid, theta = region.grid, float(theta if term.theta is None else term.theta)
    if not grid.is_lattice:
        return [(theta, GradedSummand.of(term, factor, region, key))]
    weights = term.weights_on(grid)
    region.check(weights)
    if region.definition == "spectral" and not term.is_local:
        _check_spectral(term, grid.h)
    pieces = [(theta, weights)]
    if term.split is not None:
        near, far = split(weights, length_at("split", term.split, grid.h) / np.array(grid.spacing))
        pieces = [(1.0, near), (0.0, far)]
    return [(share, Summand(factor, part, term, key)) for share, part in pieces]


def _merged(pieces: Pieces) -> list[tuple[float, tuple[Any, ...]]]:
    """One sum if all pieces have the same θ; else an implicit and an explicit one."""
    if len(thetas := {theta for theta, _ in pieces}) == 1:
        return [(thetas.pop(), tuple(summand for _, summand in pieces))]
    return [
        (1.0, tuple(s._replace(factor=s.factor * theta) for theta, s in pieces if theta > 0)),
        (0.0, tuple(s._replace(factor=s.factor * (1 - theta)) for theta, s in pieces if theta < 1)),
    ]

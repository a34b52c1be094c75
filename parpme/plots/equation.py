"""What a picture needs to know of the equation, from a problem or from a stored case."""

from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parpme.case import tables
from parpme.case.document import Document
from parpme.case.reader import Reader
from parpme.discretisation.integration import Function
from parpme.errors import InputError
from parpme.model.domain import PLACES, Domain
from parpme.model.phi import Phi, as_phi
from parpme.model.problem import Problem
from parpme.model.walls import Dirichlet, Neumann, Robin, Wall


@dataclass(frozen=True)
class Equation:
    """`phi` and `exact` are None if they were Python functions of a stored run.

    Attributes
    ----------
    uses_phi
        Whether some operator acts on that φ, and not on one of its own.
    is_local
        Whether all do, and are differential operators. Only then can the support have an edge.
    walls
        The kind of each wall, by its name.
    """

    phi: Phi | None
    exact: Function | None
    uses_phi: bool
    is_local: bool
    walls: Mapping[str, str]

    @staticmethod
    def of(problem: Problem) -> "Equation":
        """That of a problem."""
        shares = [term.phi is None for term in problem.operator.terms]
        walls = _kinds(problem.domain, problem.grid.dimension) if problem.domain else {}
        is_local = all(shares) and problem.operator.is_local
        return Equation(as_phi(problem.phi), problem.exact, any(shares), is_local, walls)

    @staticmethod
    def stored(case: Document, folder: Path) -> "Equation":
        """That of the case in a snapshot. No file is read but the run's own."""
        parts = {key: value for key, value in case.items() if key in ("parameters", "phi", "exact")}
        if isinstance(case["phi"].get("u"), str):
            parts["phi"] = tables.filed(case["phi"])
        reader, phi, exact = Reader(parts | {"grid": case["grid"] | {"exterior": 0}}, folder), None, None
        with suppress(InputError):
            phi = reader.phi()
        with suppress(InputError):
            exact = reader.exact({})[0]
        shares = ["phi" not in term for term in case["operator"]]
        is_local = all(
            term["kind"] in ("laplacian", "diffusion") or term.get("alpha") == 2 for term in case["operator"]
        )
        walls = _kinds(_outline(case["domain"]), reader.grid.dimension) if "domain" in case else {}
        return Equation(phi, exact, any(shares), all(shares) and is_local, walls)


def _kinds(domain: Domain, dimension: int) -> dict[str, str]:
    return {name: type(wall).__name__ for name, (_, wall) in domain.conditions(dimension).items()}


def _outline(table: Document) -> Domain:
    """A domain with the kinds of wall of a stored one, but none of its data."""

    def kind(keys: Document) -> Wall:
        return Neumann() if "flux" in keys else Robin(0) if "transfer" in keys else Dirichlet()

    places: dict[str, Any] = {place: kind(table[place]) for place in PLACES if place in table}
    return Domain(
        inside=table.get("inside", table.get("file")), walls=kind(table), periodic=table["periodic"], **places
    )

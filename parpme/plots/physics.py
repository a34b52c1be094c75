"""What a picture needs to know of the equation, from a problem or from a stored case."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from parpme.case import tables
from parpme.case.document import Document
from parpme.case.kinds import kinds_of_wall
from parpme.case.reader import Reader
from parpme.discretisation.integration import Function
from parpme.errors import InputError
from parpme.model.domain import PLACES, Domain
from parpme.model.grid import Grid
from parpme.model.phi import Phi, as_phi
from parpme.model.problem import Problem
from parpme.model.walls import Wall

_NO_EXACT = "the run has no exact solution. Add [exact] to the case, or exact= to the problem."


@dataclass(frozen=True)
class Physics:
    """φ, the exact solution and the shape, as far as they are known as functions.

    Attributes
    ----------
    missing
        Why there is no `phi` or no `exact`, by these names.
    uses_phi
        Whether some operator acts on that φ, and not on one of its own.
    is_local
        Whether all do, and are differential operators. Only then can the support have an edge.
    walls
        The kind of each wall, by its name.
    """

    phi: Phi | None
    exact: Function | None
    shape: Function | None
    missing: Mapping[str, str]
    uses_phi: bool
    is_local: bool
    walls: Mapping[str, str]

    @staticmethod
    def of(problem: Problem) -> "Physics":
        """That of a problem."""
        shares, domain = [term.phi is None for term in problem.operator.terms], problem.domain
        return Physics(
            phi=as_phi(problem.phi),
            exact=problem.exact,
            shape=domain.inside if domain and callable(domain.inside) else None,
            missing={} if problem.exact else {"exact": _NO_EXACT},
            uses_phi=any(shares),
            is_local=all(shares) and problem.operator.is_local,
            walls=_kinds(domain, problem.grid) if domain else {},
        )

    @staticmethod
    def stored(case: Document, folder: Path, grid: Grid) -> "Physics":
        """That of the case in a snapshot. No file is read but the run's own."""
        parts = {key: value for key, value in case.items() if key in ("parameters", "phi", "exact", "domain")}
        if isinstance(case["phi"].get("u"), str):
            parts["phi"] = tables.filed(case["phi"])
        reader = Reader(parts, folder, grid)
        found: dict[str, Any] = dict.fromkeys(("phi", "exact", "shape"))
        missing = {} if "exact" in case else {"exact": _NO_EXACT}
        for name, read in {"phi": reader.phi, "exact": lambda: reader.exact({})[0], "shape": reader.shape}.items():
            try:
                found[name] = read()
            except InputError as error:
                note = f"this run's {name} was a Python function, which is not stored. Plot the result of pm.solve."
                missing[name] = note if "<Python" in str(case.get(name)) else str(error)
        terms = case["operator"]
        shares = ["phi" not in term for term in terms]
        is_local = all(term["kind"] in ("laplacian", "diffusion") or term.get("alpha") == 2 for term in terms)
        walls = _stored_kinds(case["domain"], grid) if "domain" in case else {}
        return Physics(**found, missing=missing, uses_phi=any(shares), is_local=all(shares) and is_local, walls=walls)


def _kinds(domain: Domain, grid: Grid) -> dict[str, str]:
    return {name: type(wall).__name__ for name, (_, wall) in domain.on(grid).items()}


def _stored_kinds(table: Document, grid: Grid) -> dict[str, str]:
    """The same for a stored domain, whose data may be gone."""
    places: dict[str, Any] = {place: Wall() for place in PLACES if place in table}
    outline = Domain(inside=table.get("inside", table.get("file")), periodic=table["periodic"], **places)
    keys = {name: table[place] if place else table for name, (place, _) in outline.on(grid).items()}
    return {name: next((kind.__name__ for kind in kinds_of_wall(own)), "Other") for name, own in keys.items()}

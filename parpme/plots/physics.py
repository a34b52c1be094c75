"""What a picture needs to know of the equation, from a problem or from a stored case."""

from collections.abc import Mapping, Sequence, Set
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from parpme.case import tables
from parpme.case.document import Document, names_used
from parpme.case.kinds import kinds_of_wall
from parpme.case.reader import Reader
from parpme.discretisation.integration import Function, evaluate
from parpme.errors import InputError
from parpme.model.domain import PLACES, Domain
from parpme.model.grid import Grid
from parpme.model.phi import Phi, as_phi
from parpme.model.problem import Problem
from parpme.model.walls import FluxLaw, Wall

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
    parts
        For each named part whose place is known, that as a function, and its kind.
    melts
        For each material, whether it does.
    """

    phi: Phi | None
    exact: Function | None
    shape: Function | None
    missing: Mapping[str, str]
    uses_phi: bool
    is_local: bool
    walls: Mapping[str, str]
    parts: Sequence[tuple[Function, str]] = ()
    melts: Sequence[bool] = ()

    @property
    def level(self) -> str:
        """The name of the field that pictures show by default."""
        return "T" if self.melts else "u"

    @property
    def fields(self) -> dict[str, str]:
        """What can be drawn, with its label."""
        own = {"u": "u", "phi": "φ(u)"}
        if self.melts:
            own = {"T": "T", "u": "enthalpy u"} | ({"liquid": "liquid share"} if any(self.melts) else {})
            own |= {"material": "material"} if len(self.melts) > 1 else {}
        return own | {"exact": f"exact {self.level}", "error": f"{self.level} − exact {self.level}"}

    def kinds_at(self, wall: str, points: Sequence[np.ndarray]) -> np.ndarray:
        """The kind of a wall at some points on it, or just beyond; "" if there is none."""
        kinds = np.full(np.broadcast(*points).shape, self.walls.get(wall, ""), dtype=object)
        for where, kind in reversed(self.parts) if wall in self.walls else ():
            kinds[evaluate(where, points) != 0] = kind
        return kinds

    @staticmethod
    def of(problem: Problem) -> "Physics":
        """The physics of a problem."""
        shares, domain = [term.phi is None for term in problem.operator.terms], problem.domain
        return Physics(
            phi=as_phi(problem.phi),
            exact=problem.exact,
            shape=domain.inside if domain and callable(domain.inside) else None,
            missing={} if problem.exact else {"exact": _NO_EXACT},
            uses_phi=any(shares),
            is_local=all(shares) and problem.operator.is_local,
            walls=_kinds(domain, problem.grid) if domain else {},
            parts=[(where, type(wall).__name__) for where, wall in domain.parts.values()] if domain else [],
            melts=[material.melting is not None for material in problem.materials],
        )

    @staticmethod
    def stored(case: Document, folder: Path, grid: Grid) -> "Physics":
        """The physics of the case in a snapshot. No file is read but the run's own."""
        parts = {key: value for key, value in case.items() if key in ("parameters", "phi", "exact", "domain")}
        if isinstance(case.get("phi", {}).get("u"), str):
            parts["phi"] = tables.filed(case["phi"])
        used = names_used(parts)
        parts["series"] = {name: tables.filed(table) for name, table in case.get("series", {}).items() if name in used}
        parts["series"] = {name: t for name, t in parts["series"].items() if (folder / t.get("file", "")).exists()}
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
        parameters = set(case.get("parameters", ()))
        walls = _stored_kinds(case["domain"], grid, parameters) if "domain" in case else {}
        places = []
        for table in case.get("domain", {}).get("parts", {}).values():
            with suppress(InputError):  # A Python function, or a formula with a field.
                places.append((reader.where(table), _stored_kind(table, parameters)))
        if len(places) < len(case.get("domain", {}).get("parts", {})):  # Any piece of wall may be of another kind.
            walls = dict.fromkeys(walls, "Some")
        is_local = all(shares) and is_local
        melts = ["melting" in table for table in case.get("material", ())]
        return Physics(
            **found, missing=missing, uses_phi=any(shares), is_local=is_local, walls=walls, parts=places, melts=melts
        )


def _kinds(domain: Domain, grid: Grid) -> dict[str, str]:
    return {name: type(wall).__name__ for name, (_, wall) in domain.on(grid).items()}


def _stored_kinds(table: Document, grid: Grid, parameters: Set[str]) -> dict[str, str]:
    """The same for a stored domain, whose data may be gone."""
    places: dict[str, Any] = {place: Wall() for place in PLACES if place in table}
    outline = Domain(inside=table.get("inside", table.get("file")), periodic=table["periodic"], **places)
    keys = {name: table[place] if place else table for name, (place, _) in outline.on(grid).items()}
    return {name: _stored_kind(own, parameters) for name, own in keys.items()}


def _stored_kind(table: Document, parameters: Set[str]) -> str:
    kinds = kinds_of_wall(table) or [Wall]
    return (FluxLaw if FluxLaw in kinds and {"u", "T"} & names_used(table["flux"]) - parameters else kinds[0]).__name__

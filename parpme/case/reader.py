"""Build a Case from a document. A table's keys are the fields of the class that it describes."""

import math
import re
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import MISSING, dataclass, fields, replace
from datetime import date
from pathlib import Path
from typing import Any

from parpme import notices, scope
from parpme.case.case import Case, Output
from parpme.case.document import Document, names_used, path_in, read_document
from parpme.case.kinds import TERMS, kinds_of_wall, wall_keys
from parpme.case.named_tables import SERIES_KEYS, check_name, check_origins, named_tables
from parpme.case.tables import replace_lost_series
from parpme.errors import InputError, choice, suggest, under
from parpme.io.delimited import as_columns
from parpme.io.fields import FieldFile
from parpme.io.series import Series
from parpme.io.tables import read_diffusivity_table, read_phi_table
from parpme.model.cell_field import CellField
from parpme.model.domain import PLACES, Domain
from parpme.model.drift import Drift
from parpme.model.exact import SOLUTIONS
from parpme.model.extension import ExtraTerm, variables_of
from parpme.model.formula import Formula, limits_of_series, names_in
from parpme.model.grid import AXES, Grid
from parpme.model.materials.material import PROPERTIES, Material
from parpme.model.monitor import Monitor, quantities_of
from parpme.model.operators import OPERATORS, Laplacian, Term
from parpme.model.operators.base import Sum, named_axes
from parpme.model.phi import PHIS, Diffusivity, Phi, Table
from parpme.model.points import PointSource
from parpme.model.problem import Problem
from parpme.model.settings import Solver, Time
from parpme.model.walls import Wall

_TABLES = (
    "parameters",
    "series",
    "field",
    "grid",
    "domain",
    "operator",
    "phi",
    "drift",
    "material",
    "initial",
    "source",
    "point_source",
    "reaction",
    "exact",
    "monitor",
    "time",
    "solver",
    "output",
)
_WORDS = {"boundary", "method", "singular", "backend", "checkpoint", "axes", "name"}
_SWITCHES = {"monotone", "picture", "resample", "error_estimate", "stop", "outflow"}
_IN_H = {"step", "radius", "eta", "horizon", "split", "epsilon"}
_FILE_KEYS = tuple(field.name for field in fields(FieldFile))
_HOMES = {"grid": Grid, "time": Time, "solver": Solver, "output": Output}


@dataclass(frozen=True)
class CaseFromFile(Case):
    """A case, with a heading and a line on how each of its tables was read."""

    readings: tuple[tuple[str, str], ...] = ()


def read_case(path: Path, changes: Iterable[str] = (), resumed: Path | None = None) -> Case:
    """The case in a file, after changes of the form KEY=VALUE. A `resumed` run supplies series that are gone."""
    document, folder = read_document(path, changes), path.absolute().parent
    replace_lost_series(document, folder, resumed)
    return Reader(document, folder).case()


def _keys_of(kind: Any) -> list[str]:
    """The keys of the table that describes a class. A grid's edges stand for other fields."""
    return [field.name for field in fields(kind)] + ["edges"] * (kind is Grid)


def _check_keys(table: Any, known: Sequence[str], name: str = "") -> Document:
    """The table, which may have only the known keys. Its `name` matters where it gives a key its meaning."""
    if not isinstance(table, dict):
        raise InputError(f"{table!r:.60} is not a table. Put its keys under a heading in brackets.")
    scope.refuse_keys((key for key in table if key not in known), name)
    for key in table:
        if key not in known:
            homes = [name for name, kind in _HOMES.items() if key in _keys_of(kind)]
            advice = f"Move it to [{homes[0]}]." if homes else suggest(key, known) if known else "Remove it."
            raise InputError(f"there is no such key here. {advice}", key)
    return table


def _refuse_systems(document: Document) -> None:
    """Refuse several tables, or several formulas, where the one unknown has one."""
    for name in ("phi", "initial", "source", "reaction"):
        table = document.get(name)
        key, parts = (f"{name}.expression", table.get("expression")) if isinstance(table, dict) else (name, table)
        if isinstance(parts, list | dict) and len(parts) > 1:
            raise InputError(f"there are {len(parts)} of these, but {scope.SYSTEMS}", key)


class Reader:
    """Reads the tables of a document, whose paths are relative to `folder`. A `grid` takes the place of its own."""

    def __init__(self, document: Document, folder: Path, grid: Grid | None = None) -> None:
        self._document, self._folder = _check_keys(document, [*_TABLES, *TERMS]), folder
        _refuse_systems(document)
        self._constants: dict[str, Any] = {}
        self._readings: list[tuple[str, str]] = []
        with under("parameters"):
            table = document.get("parameters", {})
            for name, value in _check_keys(table, list(table) if isinstance(table, dict) else []).items():
                check_name(name)
                with under(name):
                    self._constants[name] = self._scalar(value)
        self._parameters, self._level = dict(self._constants), "T" if document.get("material") else "u"
        if self._level in self._parameters:
            raise InputError("with materials, formulas know the temperature by this name. Rename it.", "parameters.T")
        self._read_series()
        with under("grid"):
            table = {} if grid else _check_keys(self._required("grid"), _keys_of(Grid))
            self.grid: Grid = grid or self._grid({key: value for key, value in table.items() if key != "exterior"})
            self._constants["h"] = self.grid.h
            self._axes = list(AXES[: self.grid.dimension])
        for name, keys in named_tables(document, "field", self._taken):
            with under(f"field.{name}"):
                self._constants[name] = CellField(f"field.{name}", self._file(keys), self.grid)
        if "exterior" in table:
            with under("grid"):
                self.grid = replace(self.grid, exterior=self._function("exterior", table["exterior"], ("x", "t")))

    @property
    def _taken(self) -> set[str]:
        return {name.lower() for name in self._constants}

    def _read_series(self) -> None:
        found, have_origins = {}, set()
        for name, table in named_tables(self._document, "series", self._taken):
            with under(f"series.{name}"):
                keys = dict(_check_keys(table, SERIES_KEYS))
                if "file" in keys:
                    keys["file"] = self._path(keys["file"])
                elif not {"points", "values"} <= set(keys):
                    raise InputError("it is missing. Name the file, or give points and values.", "file")
                for key in {"points", "values", "missing"} & set(keys):
                    with under(key):
                        keys[key] = self._numbers(keys[key], 1)
                found[name] = Series(**keys)
            have_origins |= {name} if "origin" in keys else set()
            self._readings.append(("series", f"{name}: {found[name].description}"))
        check_origins(found, have_origins)
        self._constants |= found

    def _grid(self, table: Document) -> Grid:
        values: dict[str, Any] = {}
        for key, value in table.items():
            with under(key):
                values[key] = self._widths(value) if key == "widths" else self._value(Grid, key, value)
        return Grid(**values)

    def _widths(self, table: Any) -> dict[str, Formula]:
        if not isinstance(table, dict):
            raise InputError(f'cannot use {table!r:.60}. Name the graded axes, as {{ y = "1 + 20 * y" }}.')
        return {axis: self._formula(table, [axis], key=axis) for axis in _check_keys(table, list(AXES))}

    @scope.answering()
    def case(self) -> Case:
        """The whole case."""
        settings = {}
        for name in ("time", "solver", "output"):
            with under(name):
                settings[name] = self._build(_HOMES[name], self._document.get(name, {}))
        phi, materials = self.phi(), self._materials()
        if materials and "phi" in self._document:
            raise InputError("the materials take the place of φ. Keep one of the two.", "phi")
        is_implied = "operator" not in self._document and (materials or "drift" in self._document)
        terms = [Laplacian(coefficient=1.0 if materials else 0.0)] if is_implied else self._operators()
        # A named solution takes what it can from the equation.
        known = {key: value for item in (terms[0], phi) for key, value in vars(item).items() if value is not None}
        with under("initial"):
            table = self._required("initial")
            liquid = (
                self._of_place("liquid", table["liquid"]) if isinstance(table, dict) and "liquid" in table else None
            )
            table = table if liquid is None else {key: value for key, value in table.items() if key != "liquid"}
            initial = self._initial(table, known, settings["time"].start)
        source = reaction = None
        times = []
        if "source" in self._document:
            with under("source"):
                source = self._source(table := self._document["source"])
                with under("times"):
                    times = self._numbers(table.get("times", []), 1)
        if "reaction" in self._document:
            with under("reaction"):
                reaction = self._formula(
                    _check_keys(self._document["reaction"], ["expression"]), [self._level, *self._axes, "t"]
                )
        exact, within = self.exact(known)
        problem = Problem(
            grid=self.grid,
            domain=self._domain(),
            operator=Sum(tuple(terms)),
            phi=phi,
            drift=self._drift(),
            materials=materials,
            initial=initial,
            liquid=liquid,
            source=source,
            point_sources=self._listed("point_source", PointSource),
            source_times=times,
            reaction=reaction,
            terms=self._extra_terms(),
            exact=exact,
            within=within,
        )
        monitors = self._listed("monitor", Monitor)
        used = names_used({key: table for key, table in self._document.items() if key not in ("series", "field")})
        for name, item in self._constants.items():
            if name not in used and not isinstance(item, float):
                notices.warn(f"no formula uses the {'field' if isinstance(item, CellField) else 'series'} '{name}'.")
        return CaseFromFile(
            problem, parameters=self._parameters, monitors=monitors, readings=tuple(self._readings), **settings
        )

    def _source(self, table: Any) -> Any:
        keys = {k: v for k, v in _check_keys(table, ["expression", "times", *_FILE_KEYS]).items() if k != "times"}
        if "file" in keys and "expression" in keys:
            raise InputError("there is also an expression. Keep one of the two, or use a named [field].", "file")
        if set(keys) - {"expression"}:
            return self._file({key: value for key, value in keys.items() if key != "expression"})
        has_other_data = {"domain", "point_source"} & set(self._document) or callable(self.grid.exterior)
        return None if list(table) == ["times"] and has_other_data else self._formula(keys, [*self._axes, "t"])

    def _drift(self) -> Drift | None:
        if "drift" not in self._document:
            return None
        with under("drift"):
            if "velocity" not in (table := _check_keys(self._document["drift"], _keys_of(Drift))):
                raise InputError('it is missing. Give a part for each axis, as [1, "-y"].', "velocity")
            velocity = []
            for axis, part in enumerate(parts if isinstance(parts := table["velocity"], list) else [parts]):
                key = f"velocity.{axis}"
                velocity.append(
                    self._of_place(key, part) if isinstance(part, dict) else self._function(key, part, ("x", "t"))
                )
            flux = self._formula(table, ["u"], key="flux") if "flux" in table else None
            if flux and flux.fields:
                raise InputError("this depends on u alone. Put the field in the velocity.", "flux")
        return Drift(velocity, None if flux and flux.text.strip() == "u" else flux)

    def _listed(self, name: str, kind: Any) -> list[Any]:
        """What the tables [[name]] describe."""
        tables, found = self._document.get(name, []), []
        for index, table in enumerate(tables if isinstance(tables, list) else [tables]):
            with under(f"{name}.{index}"):
                found.append(self._build(kind, table))
        return found

    def _materials(self) -> list[Material]:
        tables, found = self._document.get("material", []), []
        for index, table in enumerate(tables if isinstance(tables, list) else [tables]):
            with under(f"material.{index}"):
                given = {"name": _check_keys(table, _keys_of(Material), "material").get("name", "")}
                for key in (key for key in ("capacity", "conductivity") if key not in table):
                    raise InputError("it is missing. Add it.", key)
                given |= {key: self._property(key, table[key]) for key in PROPERTIES if key in table}
                if "where" in table:
                    is_file = isinstance(table["where"], dict)
                    given["where"] = self._of_place("where", table["where"]) if is_file else self.where(table)
                with under("melting"):
                    given["melting"] = self._numbers(table["melting"], 1) if "melting" in table else None
                found.append(Material(**given))
        return found

    def _property(self, key: str, value: Any) -> Any:
        return (
            self._of_place(key, value)
            if isinstance(value, dict)
            else self._function(key, value, ("T", "x"), may_be_list=True)
        )

    def _of_place(self, key: str, value: Any) -> Any:
        """A number, a formula in the coordinates, or the table of a file."""
        if not isinstance(value, dict):
            return self._function(key, value, ("x",))
        with under(key):
            return self._file(value)

    def phi(self) -> Phi:
        """The problem's nonlinearity."""
        with under("phi"):
            return self._phi(self._document.get("phi", {}))

    def exact(self, known: Mapping[str, Any]) -> tuple[Any, float | None]:
        """The exact solution, if any, and how far it is to be compared. A named one takes missing keys from `known`."""
        with under("exact"):
            return self._exact(self._document["exact"], known) if "exact" in self._document else (None, None)

    def shape(self) -> Formula | None:
        """The formula of the domain's shape, if it has one."""
        table = self._document.get("domain", {})
        return self._formula(table, self._axes, key="inside") if "inside" in table else None

    def where(self, table: Document) -> Formula:
        """The condition `where` of the table of a part of the walls."""
        return self._formula(table, self._axes, key="where")

    def _required(self, name: str) -> Any:
        if not self._document.get(name):
            raise InputError(f"it is missing. Add the table [{name}]; 'parpme example' prints whole cases.")
        return self._document[name]

    def _domain(self) -> Domain | None:
        if "domain" not in self._document:
            return None
        with under("domain"):
            known = ["inside", *_FILE_KEYS, "periodic", "nonlocal", *wall_keys(), *PLACES, "parts"]
            table = _check_keys(self._document["domain"], known)
            given: dict[str, Any] = {}
            if "inside" in table and "file" in table:
                raise InputError("there is also a formula for the shape. Keep one of the two.", "file")
            if "inside" in table:
                given["inside"] = self.shape()
            if files := {key: value for key, value in table.items() if key in _FILE_KEYS}:
                given["inside"] = self._file(files)
            for place in PLACES:
                if place in table:
                    with under(place):
                        given[place] = self._own_wall(_check_keys(table[place], wall_keys()))
            with under("parts"):
                given["parts"] = self._parts(table.get("parts", {}))
            periodic, definition = table.get("periodic", ()), table.get("nonlocal", "restricted")
            return Domain(**given, walls=self._wall(table), periodic=periodic, nonlocal_=definition)

    def _parts(self, tables: Any) -> dict[str, tuple[Formula, Wall]]:
        if not isinstance(tables, dict) or not all(isinstance(table, dict) for table in tables.values()):
            raise InputError("each part needs a name. Head its table as [domain.parts.heater].")
        parts = {}
        for name, table in tables.items():
            with under(name):
                _check_keys(table, ["where", *wall_keys()])
                parts[name] = self.where(table), self._own_wall(table)
        return parts

    def _own_wall(self, table: Document) -> Wall:
        if (wall := self._wall(table)) is None:
            raise InputError("it is empty. Give it a value, a flux, or a transfer and a value.")
        return wall

    def _wall(self, table: Document) -> Wall | None:
        own = {key: value for key, value in table.items() if key in wall_keys()}
        if not own:
            return None
        if not (kinds := kinds_of_wall(own)):
            key = "flux" if "flux" in own else next(iter(own))
            raise InputError("a wall has a flux, a value, a transfer with a value, or outflow. Keep one.", key)
        for kind in kinds[:-1]:
            with suppress(InputError):
                return self._build(kind, own)
        return self._build(kinds[-1], own)

    def _function(self, key: str, value: Any, variables: Sequence[str], *, may_be_list: bool = False) -> Any:
        """A number or a formula, in which "x" stands for all coordinates."""
        if may_be_list and isinstance(value, list):
            return tuple(self._function(key, item, variables) for item in value)
        meant = {"x": self._axes, "u": [self._level], "quantities": quantities_of(self._level)}
        formula = self._formula({key: value}, [name for v in variables for name in meant.get(v, [v])], key=key)
        for name in formula.uses & set(self._parameters):
            meaning = "φ(u)" if name == "phi" else "the run's field"
            raise InputError(f"'{name}' may be {meaning} or the parameter of that name. Rename the parameter.", key)
        with under(key):
            return formula if formula.uses else self._scalar(formula.text)

    def _file(self, table: Any) -> FieldFile:
        if "file" not in _check_keys(table, _FILE_KEYS):
            raise InputError("it is missing. Name the file.", "file")
        switches = {key: self._value(FieldFile, key, table[key]) for key in _SWITCHES & set(table)}
        return FieldFile(**table | switches | {"file": self._path(table["file"])})

    def _operators(self) -> list[Term]:
        with under("operator"):
            tables, terms = self._required("operator"), []
            for index, table in enumerate(tables if isinstance(tables, list) else [tables]):
                with under(str(index)):
                    kind, rest = self._kind(table, "kind", OPERATORS, None)
                    jumps = named_axes(rest["axes"]) if "axes" in rest else self._axes
                    terms.append(self._build(kind, rest, jumps))
        return terms

    def _extra_terms(self) -> list[ExtraTerm]:
        terms = []
        for name in (name for name in self._document if name in TERMS):
            tables = self._document[name]
            for index, table in enumerate(tables) if isinstance(tables, list) else [("", tables)]:
                with under(f"{name}.{index}".rstrip(".")):
                    terms.append(self._build(TERMS[name], table))
        return terms

    def _phi(self, table: Any) -> Phi:
        bare = table in ({}, "linear")
        kind, rest = self._kind({} if bare else table, "kind", PHIS, "linear" if bare else None)
        if kind in (Table, Diffusivity):
            known = ["file", "columns"] if "file" in rest else [*(field.name for field in fields(kind)), "file"]
            if "file" in rest and (others := set(rest) & {field.name for field in fields(kind)}):
                raise InputError("there is also a file. Keep one of the two.", min(others))
            if "file" in _check_keys(rest, known, "phi"):
                return self._table_file(kind, rest)
        return self._build(kind, rest, ["u"])

    def _table_file(self, kind: type[Phi], table: Document) -> Phi:
        columns = as_columns(table["columns"]) if "columns" in table else None
        try:
            read = read_phi_table if kind is Table else read_diffusivity_table
            u, values, reading = read(self._path(table["file"]), columns)
            self._readings.append(("φ table", reading))
            return Table(u, values) if kind is Table else Diffusivity(u=u, diffusivity=values)
        except InputError as error:
            error.key = error.key or "file"
            raise

    def _initial(self, table: Any, known: Mapping[str, Any], start: float) -> Any:
        if isinstance(table, dict) and "solution" in table:
            return self._solution(table, known)
        if "file" not in _check_keys(table, ["expression", *(field.name for field in fields(FieldFile)), "solution"]):
            return self._formula(_check_keys(table, ["expression"]), self._axes, "expression", t=start)
        if "expression" in table:
            raise InputError("there is also an expression. Keep one of the two.", "file")
        return self._file(table)

    def _exact(self, table: Any, known: Mapping[str, Any]) -> tuple[Any, float | None]:
        if not isinstance(table, dict) or "solution" not in table:
            _check_keys(table, ["expression", "solution", "within"])
        rest = {key: value for key, value in table.items() if key != "within"}
        with under("within"):
            within = self._scalar(table["within"]) if "within" in table else None
        return self._solution(rest, known) if "solution" in rest else self._formula(rest, [*self._axes, "t"]), within

    def _solution(self, table: Document, known: Mapping[str, Any]) -> Any:
        kind, rest = self._kind(table, "solution", SOLUTIONS, None)
        taken = {field.name: known[field.name] for field in fields(kind) if field.name in known}
        return self._build(kind, taken | rest).on_radius(self.grid.radial)

    @staticmethod
    def _kind(table: Any, key: str, kinds: Mapping[str, Any], default: str | None) -> tuple[Any, Document]:
        """The class that a table names, and its other keys."""
        if not isinstance(table, dict) or (key not in table and default is None):
            _check_keys(table, [key, "file", *(field.name for kind in kinds.values() for field in fields(kind))])
            raise InputError(f"it is missing. Use one of: {', '.join(kinds)}.", key)
        word = str(table.get(key, default)).strip().lower()
        if word not in kinds and (answer := scope.for_key(word)):
            raise InputError(answer, key)
        return kinds[choice(key, table.get(key, default), kinds)], {k: v for k, v in table.items() if k != key}

    def _build(self, kind: Any, table: Any, variables: Sequence[str] = ()) -> Any:
        tables = {Time: "time", Phi: "phi", Term: "operator"}
        name = next((name for base, name in tables.items() if issubclass(kind, base)), "")
        _check_keys(table, [field.name for field in fields(kind)], name)
        for field in fields(kind):
            if field.default is MISSING and field.name not in table:
                raise InputError("it is missing. Add it.", field.name)
        values, functions = {}, {field.name: variables_of(field) for field in fields(kind)}
        for key, value in table.items():
            if functions[key]:
                values[key] = self._function(key, value, functions[key], may_be_list=issubclass(kind, ExtraTerm))
            elif key == "expression":
                values[key] = self._formula(table, variables)
                if values[key].fields:  # Its x is a jump.
                    raise InputError("this does not depend on the position, and so cannot use a field.", key)
            elif key == "conductivity":
                values[key] = self._of_place(key, value)
            else:
                with under(key):
                    values[key] = self._value(kind, key, value)
        return kind(**values)

    def _value(self, kind: Any, key: str, value: Any) -> Any:
        word = value.strip().lower() if isinstance(value, str) else None
        if key == "phi" and issubclass(kind, Term):
            return self._phi(value)
        if key in _WORDS or (kind, key) == (Output, "hints"):
            return value
        if (key, word) == ("step", "auto") or (key, word) == ("end", "steady") and value not in self._constants:
            return word
        if key in _SWITCHES:
            return {"true": True, "false": False}.get(word or "", value)
        if key in _IN_H and isinstance(value, str):
            formula = Formula(value, ["h"], self._constants)
            return formula if formula.uses else self._scalar(value)
        return self._numbers(value, 0)

    def _numbers(self, value: Any, depth: int) -> Any:
        if isinstance(value, list) and depth < 2:
            return [self._numbers(item, depth + 1) for item in value]
        return self._scalar(value)

    def _scalar(self, value: Any) -> float:
        """A number, which may be in quotes or a formula in the parameters."""
        if isinstance(value, date) or (isinstance(value, str) and re.match(r"\s*\d{4}-\d\d-\d\d[ T]?(\d\d:|$)", value)):
            raise InputError(f"{value} is a date, and this takes a number. A series counts seconds from its origin.")
        if isinstance(value, str):
            value = float((formula := Formula(value, (), self._constants))())
            if math.isnan(value) and formula.series:
                raise InputError(f"{formula.text!r:.60} has no value.{limits_of_series(formula)}")
        if isinstance(value, bool) or not isinstance(value, int | float) or not abs(value) < 1e308 or math.isnan(value):
            raise InputError(f"{value!r:.60} is not a finite number. Give one.")
        return float(value)

    def _formula(
        self, table: Document, variables: Sequence[str], key: str = "expression", **constants: float
    ) -> Formula:
        with under(key):
            if key not in table:
                raise InputError("it is missing. Add it.")
            text = table[key]
            text = text if isinstance(text, str) else repr(self._scalar(text))
            if text.startswith("<Python"):
                raise InputError("this stands for a function of a Python program. Run that program instead.")
            if (
                key in ("inside", "conductivity")
                and re.fullmatch(r"[^\s()]*\.[A-Za-z][A-Za-z0-9]{1,4}", text)
                and "np." not in text[:3]
            ):
                form = f'file = "{text}"' if key == "inside" else f'conductivity = {{ file = "{text}" }}'
                raise InputError(f"this looks like a file, and not a formula. Write {form}.")
            if "T" in variables and "u" not in variables and "u" in names_in(text):
                raise InputError(
                    "with materials, u is the enthalpy, and this is a formula in the temperature. Write T."
                )
            return Formula(text, variables, self._constants | constants)

    def _path(self, value: Any) -> Path:
        return path_in(self._folder, value)

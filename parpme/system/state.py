"""Everything about a run, besides its fields, that a restart needs. Snapshots store it."""

import functools
import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, fields, replace
from typing import Any, TypeVar

from parpme.discretisation.geometry import WALLS
from parpme.terms.accounts import REACTION, SOURCE, Accounts, by_wall, in_volume

Memo = TypeVar("Memo", bound=tuple)


@dataclass(frozen=True)
class State:
    """What is true of any run, and the `memory` of its parts. A new field needs a default, so that old snapshots load.

    A part describes what it remembers by a NamedTuple of numbers or lists of them, with defaults, and has it back
    from `recall`. Those of our own parts are stored under their fields' names, which are part of the format.
    """

    time: float
    minimum: float
    maximum: float
    lower_bound: float
    upper_bound: float
    mass: float
    initial_mass: float
    data_norm: float
    """‖u₀ - g‖₁, which the outflow is compared with."""
    epsilon: float
    """The width of φ^h's chords at the start; 0 if u was constant, so that none was needed."""
    lowest: float = math.inf
    highest: float = -math.inf
    """The range of u in all the steps before this one."""

    step: int = 0
    last_step: float = 0.0
    step_before: float = 0.0
    last_time: float = 0.0
    """Where the last step began."""
    next_step: float = 0.0
    """What the step control proposes; 0 for no proposal."""

    accounts: Accounts = field(default_factory=dict)
    """The mass that has come in."""
    outflow: float = 0.0
    """What has left through all walls. It is summed by itself, as their accounts may be large and cancel."""
    last_gains: Accounts | None = None
    last_residual: float = 0.0
    """Totals of the last step: what the terms that depend on u added, and what the solver left over."""
    source_size: float = 0.0
    """The most that the source has added to a cell in one step, or taken from it."""
    solver_error_bound: float = 0.0
    rounding: float = 0.0
    """How far rounding may have moved the mass balance."""

    newton_iterations: int = 0
    krylov_iterations: int = 0
    operator_applications: int = 0
    rejected_steps: int = 0
    failed_solves: int = 0
    steps_beyond_cfl: int = 0
    steps_cut_by_reaction: int = 0

    memory: Mapping[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        values = vars(self)
        for name, kind in _NUMBERS:  # NumPy's scalars would not be written as plain numbers.
            values[name] = kind(values[name])

    def recall(self, kind: Callable[..., Memo]) -> Memo:
        """What a part remembers."""
        return kind(**{name: self.memory[key] for name, key in _keys(kind).items() if key in self.memory})

    def remembering(self, *memos: Any) -> Mapping[str, Any]:
        """The memory with some parts' replaced. A memo that is None changes nothing."""
        memory = dict(self.memory)
        for memo in filter(None, memos):
            memory.update(zip(_keys(memo.__class__).values(), memo))
        return memory

    def with_memos(self, *memos: Any) -> "State":
        """The state with that memory."""
        return replace(self, memory=self.remembering(*memos))

    @property
    def seen(self) -> tuple[float, float]:
        """The range of u over the run so far."""
        return min(self.lowest, self.minimum), max(self.highest, self.maximum)

    @property
    def mass_defect(self) -> float:
        """What the mass balance leaves unexplained."""
        return self.mass - (sum(in_volume(self.accounts).values(), self.initial_mass) - self.outflow)

    @property
    def outflow_share(self) -> float:
        """The outflow as a share of the mass that the data brought."""
        gains = (abs(mass) if name == SOURCE else max(mass, 0) for name, mass in in_volume(self.accounts).items())
        brought = sum(gains, self.data_norm)
        return abs(self.outflow) / brought if brought else 0.0

    def record(self) -> dict[str, Any]:
        """As a snapshot holds it: in plain numbers, with the memory beside the rest."""
        own = {name: value for name, value in vars(self).items() if name != "memory"}
        return _plain(own | dict(self.memory))

    @staticmethod
    def of(record: Mapping[str, Any]) -> "State":
        """The state of a snapshot, from any release."""
        record = record if "accounts" in record else _with_accounts(dict(record))
        own = {name: value for name, value in record.items() if name in _NAMES}
        return State(**own, memory={name: value for name, value in record.items() if name not in own})


_NAMES = {item.name for item in fields(State)}
_NUMBERS: list[tuple[str, Any]] = [(item.name, item.type) for item in fields(State) if item.type in (int, float)]


@functools.lru_cache(maxsize=64)
def _keys(kind: Any) -> dict[str, str]:
    """Where the fields of a memo are kept. An extension's are set apart by the name of its class."""
    prefix = "" if kind.__module__.partition(".")[0] == "parpme" else f"{kind.__name__}."
    return {name: prefix + name for name in kind._fields}


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {name: _plain(item) for name, item in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(item) for item in value]
    return value.tolist() if hasattr(value, "tolist") else value


def _with_accounts(record: dict[str, Any]) -> dict[str, Any]:
    """A record of release 1.1 or before, which has a field for each kind of flow, in today's form."""

    def through(outflow: float, inflows: list[float]) -> dict[str, float]:
        return by_wall(inflows) if inflows else {WALLS[-1]: -outflow}

    accounts = {SOURCE: record.pop("source_mass", 0.0), REACTION: record.pop("reaction_mass", 0.0)}
    record["accounts"] = accounts | through(record["outflow"], record.pop("inflows", []))
    if flows := record.pop("last_flows", None):
        outflow, reacted, record["last_residual"], *inflows = flows
        record["last_gains"] = {REACTION: reacted} | through(outflow, inflows)
    return record | {"settling_at": record["step"]}

"""Keep a run's directory up to date, and pick a run up from it."""

import json
import math
import os
import time
import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from parpme.accuracy.attempt import Attempt
from parpme.case import tables
from parpme.case.case import Case
from parpme.case.writer import case_text, describe, first_difference
from parpme.distributed import pulse
from parpme.distributed.communicator import Communicator
from parpme.distributed.timing import OUTPUT
from parpme.errors import InputError, RunError
from parpme.io import parallel_io, snapshot
from parpme.io.directory import Directory, log
from parpme.io.fields import files_of
from parpme.io.history import heading_line, read_history
from parpme.io.text import write_text, writing
from parpme.io.visibility import require_shared
from parpme.io.xdmf import xdmf
from parpme.mesh.mesh import Mesh
from parpme.model.materials.material import field_names
from parpme.model.settings import Time
from parpme.observers.monitors import Readings
from parpme.run import fingerprints
from parpme.run.columns import COLUMNS, Column
from parpme.run.warning_log import WarningLog
from parpme.stepping.scheme import Scheme
from parpme.stepping.stepper import Stepper
from parpme.system.state import State
from parpme.terms.accounts import REACTION

EXTRA_COLUMNS = "history.columns"
"""Where a snapshot's `inputs` list the columns that only some runs have."""
FITTED = "operators.fitted"
"""Where they list the operators that have multilevel weights."""
STEP_KEYS = ("step", "tolerance", "accuracy")
"""The keys of [time] that set the lengths of the steps."""


class Start(NamedTuple):
    """What a run goes on from: its values, its state, and the fields before, newest first."""

    u: np.ndarray
    state: State
    past: Sequence[np.ndarray] = ()


class Recorder:
    """Claims a directory, and changes nothing in it until `begin`. All methods are collective.

    `seconds` and `warning_log` are the run's own, which are saved with each state and restored from it.

    Attributes
    ----------
    saved
        The time and the file of the newest state on the disk.
    save_seconds
        How long the next save should take; 0 until this job has made one.
    """

    def __init__(
        self,
        path: Path,
        case: Case,
        columns: Mapping[str, Column],
        comm: Communicator,
        seconds: dict[str, float],
        warning_log: WarningLog,
        *,
        resume: bool,
        overwrite: bool,
    ) -> None:
        self._directory, self._case, self._comm, self._resume = Directory(path), case, comm, resume
        self._document = describe(case)
        self._abridged = tables.abridged(self._document)
        self._columns = columns
        self._extra_columns = [name for name in columns if name not in (*COLUMNS, REACTION)]
        self._output_times = set(case.output_times)
        self._times: dict[str, float] = {}
        self._names = ["u", *field_names(case.problem.materials)]
        self._count, self._warning_log = 0, warning_log
        self._saved_step = self._row_step = self._snapshot_step = -1
        self.saved: tuple[float, Path] | None = None
        self._skipped: list[Path] = []
        self._has_begun = False
        self._failure: Exception | None = None
        self._last_save = self._last_index = self._last_flush = time.monotonic()
        self.save_seconds, self._seconds = 0.0, seconds
        try:
            self._inputs = comm.on_root(
                lambda: {key: file.fingerprint() for key, file in files_of(case.problem, case.monitors).items()}
            )
            self._origin = self._inputs.pop("initial", None)
            self._fingerprints = fingerprints.of_files_and_arrays(case.problem, comm) | fingerprints.of_rows(case)
            comm.on_root(lambda: self._claim(resume or overwrite))
            require_shared(comm, path)
            self._newest = comm.on_root(self._find_newest) if resume else None
        except BaseException:
            self.close()
            raise

    def _claim(self, reuse: bool) -> None:
        self._directory.claim(reuse)
        own = [path.resolve() for path in self._directory.own_files()]
        for key, source in files_of(self._case.problem, self._case.monitors).items():
            if not self._resume and source.file.resolve() in own:
                raise InputError("--overwrite would delete this file. Choose another --output.", f"{key}.file")

    def _find_newest(self) -> tuple[Path, snapshot.Header] | None:
        """The latest state whose header is whole, of those not yet skipped."""
        found = []
        for folder in ("snapshots", "checkpoints"):
            for path in reversed(self._directory.listing(folder)):
                try:
                    if path not in self._skipped:
                        found.append((path, snapshot.read_header(path)))
                        break
                except snapshot.Damaged as error:
                    self._skip(path, error)
        if not found:
            if set(self._skipped) - {self._directory.snapshot(0)}:
                raise InputError(f"no snapshot in {self._directory.path} is whole. Restore one, or use --overwrite.")
            return None
        path, header = max(found, key=lambda item: item[1].state["step"])
        if difference := first_difference(tables.abridged(header.case), self._abridged):
            key, old, new = difference
            raise InputError(
                f"this was {old!r:.60} in the run to be resumed, and is now {new!r:.60}. "
                "Change it back, or start anew with another --output.",
                key,
            )
        self._origin = header.origin if self._origin is None else self._origin
        for key, now in {"initial": self._origin, **self._inputs}.items():
            if now is not None and {"initial": header.origin, **header.inputs}.get(key) not in (None, now):
                raise InputError("this is not the file that the run began with. Put that one back.", f"{key}.file")
        if (stored := header.inputs.get(EXTRA_COLUMNS, [])) != self._extra_columns:
            raise InputError(
                f"the run to be resumed has recorded {stored or 'nothing more'}, and this one would record "
                f"{self._extra_columns or 'nothing more'}. Give it the same, or start anew with another --output.",
                "observers",
            )
        fingerprints.refuse_changed_rows(header.inputs, self._case)
        fingerprints.refuse_changes(header.inputs, self._fingerprints_at(State.of(header.state)))
        if header.state["time"] > self._case.time.interval[1]:
            raise InputError(f"the run has reached t = {header.state['time']:g} already. Give a later end.", "time.end")
        return path, header

    def _fingerprints_at(self, state: State) -> fingerprints.Fingerprints:
        return self._fingerprints | fingerprints.of_functions(self._case.problem, self._case.time.interval[0], state)

    def _skip(self, path: Path, error: snapshot.Damaged) -> None:
        self._skipped.append(path)
        if self._comm.rank == 0:
            log.warning(error.as_skipped())

    @property
    def stored_state(self) -> State | None:
        """The newest that is saved, if there is one to resume. Another end begins the attempts anew."""
        if not self._newest:
            return None
        header = self._newest[1]
        is_same_end = header.case["time"].get("end") == self._document["time"].get("end")
        return State.of(header.state if is_same_end else header.state | {"attempts": 0})

    @property
    def fitted(self) -> frozenset[str] | None:
        """The operators that have had multilevel weights, if there is a run to resume."""
        return frozenset(self._newest[1].inputs.get(FITTED, ())) if self._newest else None

    def restore(self, scheme: Scheme) -> Start | None:
        """The run at its newest whole state, if there is one to resume."""
        mesh = scheme.system.mesh
        while self._newest:
            path, header = self._newest
            fields = {name: mesh.field() for name in ("u", *snapshot.PAST[: scheme.kept]) if name in header.checksums}
            try:
                for name, field in fields.items():
                    parallel_io.read(path, header, mesh, name, field)
            except snapshot.Damaged as error:
                self._skip(path, error)
                self._newest = self._comm.on_root(self._find_newest)
                continue
            state = self._as_resumed(header)
            self._count, self._saved_step = header.snapshots, state.step
            self._row_step = self._snapshot_step = state.step  # `begin` makes up for a snapshot that is missing.
            self.saved = state.time, path
            if not self._has_begun:
                self._seconds.update(header.seconds)
                self._warning_log.recall(header.warnings)
                if self._comm.rank == 0:
                    log.info(f"resuming from {path} at t = {state.time:g}")
            return Start(fields["u"], state, list(fields.values())[1:])
        if self._resume and self._comm.rank == 0:
            log.info(f"nothing to resume in {self._directory.path}: starting afresh")
        return None

    def _as_resumed(self, header: snapshot.Header) -> State:
        """A stored state, which notes what this job does otherwise."""
        state, old, new = State.of(header.state), header.case["time"], self._document["time"]
        attempt = state.recall(Attempt)
        if state.step and (old.get("method", Time.method), old["theta"]) != (new["method"], new["theta"]):
            attempt = attempt._replace(has_changed_method=True)
        if state.step and any(old.get(key) != new.get(key) for key in STEP_KEYS):
            attempt = attempt._replace(has_changed_steps=True, kept_until=state.time)
        return state.with_memos(attempt)

    def begin(self, stepper: Stepper) -> None:
        """Make the directory match the stepper's state."""
        self._has_begun = True
        with OUTPUT:
            self._comm.on_root(lambda: self._tidy(stepper.state))
        if self._saved_step < 0:
            self.record(stepper)
        elif self._comm.on_root(lambda: self._is_due(stepper) and stepper.state.time not in self._times.values()):
            with OUTPUT:  # The job before could write a checkpoint of this state, but not its snapshot.
                self._write_snapshot(stepper)

    def _is_due(self, stepper: Stepper) -> bool:
        return stepper.state.time in self._output_times or stepper.finished

    def _tidy(self, state: State) -> None:
        directory = self._directory
        directory.take_over()
        with writing(directory.path):
            if not self._resume:
                directory.clear()
            for path in self._skipped:
                path.replace(path.with_name(path.name + ".damaged"))
            for path in directory.own_files():
                if path.suffix == ".partial" or path == directory.summary:
                    path.unlink()
            write_text(directory.case, case_text(tables.filed(self._document, directory.path)))
            self._open_history(state)
        for path in directory.listing("snapshots"):
            with suppress(snapshot.Damaged):
                self._times[f"snapshots/{path.name}"] = snapshot.read_header(path).state["time"]

    def _open_history(self, state: State) -> None:
        """For appending the steps after a state."""
        directory = self._directory
        if self._saved_step < 0:
            directory.history.unlink(missing_ok=True)
        elif not directory.cut_history(state.step):
            log.warning(f"{directory.history} lacks rows up to step {state.step}. They stay missing.")
        directory.rows = directory.history.open("a", encoding="utf-8")
        if not directory.rows.tell():
            directory.rows.write(heading_line(self._columns))

    @property
    def needs_attention(self) -> bool:
        """Whether this rank knows of trouble, or of a checkpoint that is due. Not collective."""
        return self._failure is not None or self._directory.has_yielded or self._is_checkpoint_due()

    def _is_checkpoint_due(self) -> bool:
        interval = self._case.output.checkpoint
        return interval is not None and time.monotonic() > self._last_save + float(interval)

    def record(self, stepper: Stepper, *, attentive: bool = True) -> None:
        """Note a finished step, and write a snapshot or checkpoint if one is due. If cut short, it can be repeated.

        Unless it is `attentive`, it sends no message between snapshots, and leaves the rest to a later call that is.
        """
        with OUTPUT:
            self._add_row(stepper.state)
            if attentive:
                with self._comm.sharing_errors():
                    self._raise_trouble()
            if self._is_due(stepper) and stepper.state.step != self._snapshot_step:
                self._write_snapshot(stepper)
        if attentive and self._case.output.checkpoint is not None and self._comm.max(self._is_checkpoint_due())[0]:
            self.checkpoint(stepper)

    def _add_row(self, state: State) -> None:
        if (rows := self._directory.rows) and state.step != self._row_step:
            try:
                with writing(self._directory.history):
                    rows.write(",".join(str(column(state)) for column in self._columns.values()) + "\n")
                    self._row_step = state.step
                    if (now := time.monotonic()) > self._last_flush + 1:
                        rows.flush()
                        self._last_flush = now
            except (InputError, RunError) as error:
                self._failure = self._failure or error

    def _raise_trouble(self) -> None:
        if self._directory.has_yielded:
            raise self._lost()
        failure, self._failure = self._failure, None
        if failure:
            raise failure

    def _write_snapshot(self, stepper: Stepper) -> None:
        path = self._directory.snapshot(self._count)
        self._save(path, stepper, self._count + 1)
        self._times[f"snapshots/{path.name}"] = stepper.state.time
        self._count, self._snapshot_step = self._count + 1, stepper.state.step
        # Rewriting a long index after every snapshot would take quadratic time.
        if self._comm.max(self._count < 100 or time.monotonic() > self._last_index + 10)[0]:
            self._comm.on_root(self._write_index)

    def checkpoint(self, stepper: Stepper) -> None:
        """Save the present state, unless it is saved, and drop the oldest checkpoints."""
        if stepper.state.step == self._saved_step:
            return

        def prune() -> None:
            with writing(self._directory.path):
                for path in self._directory.listing("checkpoints")[: -self._case.output.keep]:
                    path.unlink()

        with OUTPUT:
            self._save(self._directory.checkpoint(stepper.state.step), stepper, self._count)
            self._comm.on_root(prune)

    def _save(self, path: Path, stepper: Stepper, count: int) -> None:
        began = time.monotonic()
        with self._comm.sharing_errors(), writing(self._directory.history):
            self._raise_trouble()
            if self._comm.rank == 0 and self._directory.is_lost():
                raise self._lost()
            if rows := self._directory.rows:  # A state that can be resumed must have its history on the disk.
                rows.flush()
                os.fsync(rows.fileno())
        fields = {name: stepper.system.storage.derived(name, stepper.u) for name in self._names}
        fields |= dict(zip(snapshot.PAST, stepper.past))
        state, raised = stepper.state.record(), self._warning_log.gather()
        inputs: dict[str, Any] = self._inputs | self._comm.on_root(lambda: self._fingerprints_at(stepper.state))
        inputs |= {EXTRA_COLUMNS: self._extra_columns} if self._extra_columns else {}
        inputs |= {FITTED: sorted(fitted)} if (fitted := stepper.plan.equation.fitted) else {}
        cells = None if (grid := self._case.problem.grid).is_cubic else grid
        header = snapshot.Header(self._abridged, state, count, {}, self._seconds, self._origin, inputs, raised, cells)
        pulse.beat(2 * self.save_seconds)
        parallel_io.write(path, stepper.system.mesh, fields, header, self._case.output.hints)
        self._saved_step, self._last_save = stepper.state.step, time.monotonic()
        self.saved = stepper.state.time, path
        self.save_seconds = (self._last_save - began) * (len(self._names) + stepper.scheme.kept) / len(fields)

    def time_a_save(self, stepper: Stepper) -> None:
        """Find `save_seconds` for a resumed job, whose ranks and disks may be others, by saving its state again."""
        if not self.save_seconds:
            self._saved_step = -1
            self.checkpoint(stepper)

    def steps(self, count: int) -> list[list[float]] | None:
        """The entries of a `StepLog` for the start and the first so many steps, if the history has them all."""

        def read() -> list[list[float]] | None:
            columns = [list(COLUMNS).index(name) for name in ("step", "time", "newton_iterations")]
            with suppress(OSError, ValueError), warnings.catch_warnings(action="ignore"):
                rows = np.loadtxt(
                    self._directory.history,
                    delimiter=",",
                    encoding="utf-8",
                    skiprows=1,
                    usecols=columns,
                    max_rows=count + 1,
                )
                return rows.tolist() if np.array_equal(np.atleast_2d(rows)[:, 0], np.arange(count + 1)) else None
            return None

        return self._comm.on_root(read)

    def rows(self) -> dict[str, np.ndarray]:
        """The columns of the history so far, if it can be read."""

        def read() -> dict[str, np.ndarray]:
            with suppress(InputError):
                return read_history(self._directory.history)
            return {}

        return self._comm.on_root(read)

    def first_field(self, mesh: Mesh) -> np.ndarray | None:
        """The initial field, if its snapshot is whole."""
        path, field = self._directory.snapshot(0), mesh.field()
        try:
            header = self._comm.on_root(lambda: snapshot.read_header(path))
            parallel_io.read(path, header, mesh, "u", field)
        except InputError:
            return None
        return None if header.state["step"] else field

    def kept_until(self, state: State) -> float:
        """The time of the last snapshot that is another run's result, or that this one would not write again.

        Such are those of other steps, or at an earlier job's end. If there is none, it is the start.
        """
        own = {
            *self._output_times,
            self._case.time.interval[1],
            *{state.time} & {*state.recall(Readings).monitor_events},
        }
        others = (t for t in self._times.values() if t not in own or t <= state.recall(Attempt).kept_until)
        return self._comm.on_root(lambda: max(others, default=self._case.time.interval[0]))

    def rewind(self, state: State) -> None:
        """Delete all that came after `kept_until`, so that `restore` goes on from there.

        The newest files go first. Should this be cut short, what is left is an earlier state of the same attempt.
        """
        directory, until = self._directory, self.kept_until(state)

        def delete() -> tuple[Path, snapshot.Header] | None:
            with writing(directory.path):
                for path in reversed(directory.listing("checkpoints")):
                    path.unlink()
                for path in reversed(directory.listing("snapshots")):
                    if self._times.get(f"snapshots/{path.name}", math.inf) <= until:
                        break
                    self._times.pop(f"snapshots/{path.name}", None)
                    path.unlink()
            self._write_index()
            return self._find_newest()

        with OUTPUT:
            self._newest = self._comm.on_root(delete)
        self._count, self.saved = 0, None
        self._saved_step = self._row_step = self._snapshot_step = -1

    def rewrite(self, stepper: Stepper) -> None:
        """After `rewind`, make the history and the last snapshot match the stepper's state."""

        def cut() -> None:
            with writing(self._directory.path):
                if self._directory.rows:
                    self._directory.rows.close()
                self._open_history(stepper.state)

        with OUTPUT:
            self._comm.on_root(cut)
            if self._saved_step < 0:
                self._add_row(stepper.state)
            self._count = max(self._count - 1, 0)
            self._write_snapshot(stepper)

    def _lost(self) -> RunError:
        return RunError(f"a later run has taken over {self._directory.path}. Go on with that one, and close this.")

    def is_lost(self) -> bool:
        """Whether a later run has the directory, so that this one may write no more."""
        return self._comm.on_root(self._directory.is_lost)

    def keep(self) -> None:
        """Refuse later runs of this process too, until `close`."""
        self._directory.is_busy = True

    def _write_index(self) -> None:
        write_text(self._directory.xdmf, xdmf(self._case.problem.grid, self._times, self._names))
        self._last_index = time.monotonic()

    def conclude(self, summary: dict[str, Any]) -> None:
        """Write the summary and the index."""

        def write() -> None:
            write_text(self._directory.summary, json.dumps(summary, indent=2) + "\n")
            self._write_index()

        self._comm.on_root(write)

    def close(self) -> None:
        """Release the directory."""
        self._directory.release()

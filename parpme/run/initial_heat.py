"""The enthalpy of initial temperatures."""

from dataclasses import replace
from typing import Any

import numpy as np

from parpme.data.averages import Averager
from parpme.discretisation.integration import evaluate
from parpme.discretisation.weights.measure import point_text
from parpme.errors import InputError, under
from parpme.io import snapshot
from parpme.io.fields import FieldFile
from parpme.mesh.enthalpy import Enthalpy
from parpme.mesh.layers import CutCells, warn_of_misplaced_joints
from parpme.run.cell_values import averaged

AT_MELTING = 1e-11
"""A mean over a cell may miss a melting point by this share of the largest |T|, and is then meant to be at it."""


def initial_enthalpy(initial: Any, liquid: Any, storage: Enthalpy) -> np.ndarray:
    """The enthalpy of some temperatures, with a `liquid` share where they are at a melting point. Collective."""
    mesh, averager = storage.mesh, Averager(storage.mesh.grid, storage.mesh)
    if isinstance(initial, FieldFile) and initial.dataset is None:
        stored = mesh.comm.on_root(lambda: snapshot.field_names(initial.file))
        liquid = replace(initial, dataset="liquid") if liquid is None and "liquid" in stored else liquid
        initial = replace(initial, dataset="T") if "T" in stored else initial
    levels = averaged(initial, averager)
    with mesh.comm.sharing_errors(), under("initial"):
        cut = CutCells.of(mesh, storage.body, storage.cells.numbers)
        if callable(initial) and len(cut.cells):  # A mean would give the cell's material the other's temperature.
            levels[cut.cells] = evaluate(initial, mesh.centres(cut.cells))
    warn_of_misplaced_joints(mesh, storage.body, storage.cells.numbers, cut)
    low, high, _ = mesh.extremes(levels)
    for number, material in enumerate(storage.body.materials):
        for point in material.melting_range:
            levels[(storage.cells.numbers == number) & (np.abs(levels - point) <= AT_MELTING * max(-low, high))] = point
    shares = None if liquid is None else averaged(liquid, averager, "initial.liquid")
    with mesh.comm.sharing_errors(), under("initial.liquid"):
        for cells in mesh.chunks():
            solid, melt = (storage.content(levels[cells], cells, side) for side in (-1, 1))
            if len(melting := np.flatnonzero(melt > solid)):
                solid[melting] += _shares(shares, cells.start + melting, storage) * (melt - solid)[melting]
            levels[cells] = solid
    return levels


def _shares(given: np.ndarray | None, cells: np.ndarray, storage: Enthalpy) -> np.ndarray:
    """The liquid shares of some cells that are at their melting point."""

    def place(index: int) -> str:
        return point_text([x[index] for x in storage.mesh.centres(cells)])

    if given is None:
        material = storage.body.materials[storage.cells.numbers[cells[0]]]
        raise InputError(
            f"it is missing, and at {place(0)} {material.title} begins exactly at its melting point, "
            f"{material.melting_range[0]:g}. Give 0 if it is solid there, and 1 if it is liquid."
        )
    for index in np.flatnonzero(np.abs((shares := given[cells]) - 0.5) > 0.5 + AT_MELTING)[:1]:
        raise InputError(f"it is {shares[index]:g} at {place(index)}. Give a share from 0 to 1.")
    return shares.clip(0, 1)

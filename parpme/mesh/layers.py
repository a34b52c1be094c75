"""Lay a body's materials on a mesh. Each cell is all of the material at its centre."""

import itertools
from typing import NamedTuple

import numpy as np

from parpme import notices
from parpme.discretisation.geometry import flat
from parpme.discretisation.weights.measure import point_text
from parpme.distributed.jit import NOTHING
from parpme.errors import InputError
from parpme.mesh.heat_tables import CellMaterials
from parpme.mesh.mesh import Mesh
from parpme.model.materials.body import NONE, Body
from parpme.model.materials.material import PROPERTIES

PARTS = {1: 64, 2: 8, 3: 4}
"""By the dimension: a cell at a joint is tried at so many points along each axis."""
MISPLACED = 0.02
"""A volume that is off by this share moves results by more than measured properties are good for."""


def placed_materials(mesh: Mesh, body: Body) -> CellMaterials:
    """The materials of this rank's cells. Outside the domain they count as the first."""
    points = mesh.geometry.frame.points(np.ix_(*mesh.geometry.indices()))
    numbers, inside = body.numbers(points), mesh.view(mesh.geometry.inside()) if mesh.size else np.zeros((), bool)

    def first(flags: np.ndarray) -> str:
        return point_text([np.broadcast_to(x, flags.shape)[flags][0] for x in points])

    if (bare := inside & (numbers == NONE)).any():
        names = ", ".join(material.title for material in body.materials if material.name) or "them"
        raise InputError(
            f"the cell at {first(bare)} belongs to none of {names}. Widen a `where`, or leave it out of the last "
            "material, which then has all the rest.",
            "material",
        )
    numbers, factors = np.where(inside, numbers, NONE), dict.fromkeys(PROPERTIES, NOTHING)
    for key in filter(body.varies_in_place, PROPERTIES):
        values = body.factor(key, numbers, points)
        if (bad := ~(np.isfinite(values) & ((values >= 0) if key == "latent" else (values > 0)))).any():
            number = numbers[bad][0]
            raise InputError(
                f"that of {body.materials[number].title} is {values[bad][0]:g} at {first(bad)}. Make it positive.",
                f"material.{number}.{key}",
            )
        factors[key] = flat(values)
    own = flat(np.maximum(numbers, 0)).astype(np.int32, copy=False)
    latents = np.array([m.latent if isinstance(m.latent, float) else 1.0 * m.has_latent_heat for m in body.materials])
    latent = factors["latent"] * latents[own] if len(factors["latent"]) else NOTHING
    return CellMaterials(own, factors["capacity"], latent, latents)


class CutCells(NamedTuple):
    """This rank's `cells` that a joint passes through, and what each material would `gain` were they shared."""

    cells: np.ndarray
    gain: np.ndarray

    @staticmethod
    def of(mesh: Mesh, body: Body, numbers: np.ndarray) -> "CutCells":
        """The cut cells, among those that have a neighbour of another material."""
        geometry, count = mesh.geometry, len(body.materials)
        is_near = np.zeros(mesh.size, dtype=bool)
        for way in geometry.directions if count > 1 and mesh.size else ():
            step = geometry.step(*way)
            beside = flat(body.numbers(geometry.frame.points(np.ix_(*geometry.indices(step)))))
            is_near |= geometry.inside() & geometry.inside(step) & (beside != numbers)
        near, parts = np.flatnonzero(is_near), PARTS[mesh.dimension]
        indices, own, is_cut, gain = (
            geometry.indices_of(near),
            numbers[near],
            np.zeros(len(near), bool),
            np.zeros(count),
        )
        masses = mesh.weighted(np.ones(len(near)), near) / parts**mesh.dimension
        for shift in (
            itertools.product((np.arange(parts) + 0.5) / parts - 0.5, repeat=mesh.dimension) if len(near) else ()
        ):
            found = body.numbers(geometry.frame.points(indices + np.array(shift)[:, None]))
            found = np.where(found == NONE, own, found)
            is_cut |= found != own
            gain += np.bincount(found, masses, count) - np.bincount(own, masses, count)
        return CutCells(near[is_cut], gain)


def warn_of_misplaced_joints(mesh: Mesh, body: Body, numbers: np.ndarray, cut: CutCells) -> None:
    """Tell of materials that have no cell, or to which their cells give another volume. Collective."""
    count = len(body.materials)
    own = np.bincount(numbers, mesh.outside_as(0.0, mesh.weighted(np.ones(mesh.size))), count)
    totals, gains = np.reshape(mesh.comm.sum(*own.tolist(), *cut.gain.tolist()), (2, count))
    for index, (material, total, gain) in enumerate(zip(body.materials, totals, gains)):
        if not total:
            notices.warn(
                f"material.{index}: {material.title} has no cell, and so no effect. Its `where` holds at no cell's "
                "centre, or only where an earlier one does. Check it, or refine the grid."
            )
        elif abs(gain) > MISPLACED * (total + gain):
            notices.warn(
                f"material.{index}: the cells give {material.title} {abs(gain) / (total + gain):.0%} "
                f"{'less' if gain > 0 else 'more'} volume than its `where` does, as each is all of one material. "
                "Put the joints on faces of the cells, for example with grid.edges, or refine the grid."
            )

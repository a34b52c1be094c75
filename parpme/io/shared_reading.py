"""Read a file with all ranks, so that each part of it is read once however the grid is shared.

A rank's block is many short rows of the file, or a corner of chunks that its neighbours need too. So the ranks take
the file's stacks of tiles in turn, and send each other the cells that they ask for. This is the two-phase method of
R. Thakur and A. Choudhary, Scientific Programming 5 (1996), for files that MPI-IO cannot unpack.
"""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from typing import TYPE_CHECKING, Protocol

import numpy as np

from parpme.io.arrays import Index
from parpme.io.tiling import Pick, Tile, Tiling

if TYPE_CHECKING:  # Files can be read without starting MPI.
    from parpme.distributed.communicator import Communicator

Picks = Sequence[Pick]


class TileReader(Protocol):
    """A field in a file, which is opened when it is first needed. Most ranks may never need it."""

    @property
    def tiling(self) -> Tiling:
        """The boxes in which it is best read."""

    def read(self, box: Index) -> np.ndarray:
        """The values [x, y, z] in a tile, or in part of one."""


def read_cells(reader: TileReader, picks: Picks, out: np.ndarray, comm: "Communicator | None" = None) -> None:
    """Fill `out` with the values in the cells that have these indices along each axis. With a `comm`, collective."""
    if comm is None or comm.size == 1:
        for tile in reader.tiling.tiles(picks):
            out[tile.places] = _answers(reader, tile.box, {0: _within(tile, picks)})[0]
        return
    tiling = comm.on_root(lambda: reader.tiling)
    wanted: dict[tuple[int, int], dict[int, Tile]] = defaultdict(dict)
    for tile in tiling.tiles(picks):
        turn, rank = divmod(tile.stack, comm.size)
        wanted[turn, tile.layer][rank] = tile
    # In each round a rank reads one tile at most, which bounds its memory.
    for round_ in itertools.product(range(-(-tiling.stacks // comm.size)), range(tiling.depth)):
        tiles = wanted.pop(round_, {})
        asked = _trade(comm, {rank: (tile.box, _within(tile, picks)) for rank, tile in tiles.items()})
        with comm.sharing_errors():
            requests = {rank: request for rank, (_, request) in asked.items()}
            answers = _answers(reader, next(iter(asked.values()))[0], requests) if asked else {}
        for rank, values in _trade(comm, answers).items():
            out[tiles[rank].places] = values


def _trade(comm: "Communicator", parcels: dict) -> dict:
    """Send each parcel to the rank that is its key. Returns those that have come, by their senders."""
    arrived = comm.mpi.alltoall([None if rank == comm.rank else parcels.get(rank) for rank in range(comm.size)])
    arrived[comm.rank] = parcels.get(comm.rank)
    return {rank: parcel for rank, parcel in enumerate(arrived) if parcel is not None}


def _within(tile: Tile, picks: Picks) -> Picks:
    return [pick[place] for pick, place in zip(picks, tile.places)]


def _answers(reader: TileReader, tile: Index, requests: dict[int, Picks]) -> dict[int, np.ndarray]:
    """The cells of a tile that some ranks have asked for."""
    box = tuple(_worth_reading(part, picks) for part, picks in zip(tile, zip(*requests.values())))
    values = reader.read(box)
    return {rank: _selected(values, box, picks) for rank, picks in requests.items()}


def _worth_reading(part: slice, picks: Picks) -> slice:
    """Leaving out cells breaks one long read into many short ones, which pays only if it saves half."""
    start, stop = int(min(pick[0] for pick in picks)), int(max(pick[-1] for pick in picks)) + 1
    return slice(start, stop) if 2 * (stop - start) <= part.stop - part.start else part


def _selected(values: np.ndarray, box: Index, picks: Picks) -> np.ndarray:
    values = values[tuple(slice(pick[0] - part.start, pick[-1] + 1 - part.start) for pick, part in zip(picks, box))]
    for axis, pick in enumerate(picks):
        if len(pick) < values.shape[axis]:
            values = values[(slice(None),) * axis + (np.subtract(pick, pick[0]),)]
    return values if values.flags.forc else values.copy("K")  # Pickling would transpose what is not contiguous.

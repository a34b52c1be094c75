"""Write and read snapshots with all ranks, each handling its own block.

Rank 0 lays out an ordinary HDF5 file, and MPI-IO fills in the fields. So h5py need not be parallel.
"""

import os
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path

import numpy as np

from parpme.distributed.layout import Layout
from parpme.distributed.runtime import MPI
from parpme.errors import RunError
from parpme.io import snapshot
from parpme.io.text import commit, partial, writing


def field_checksum(layout: Layout, field: np.ndarray) -> int:
    """The checksum of a distributed field."""
    share = snapshot.checksum(field.reshape(layout.shape), layout.start, layout.partition.shape)
    return layout.comm.mpi.allreduce(share) % 2**64


def write(path: Path, layout: Layout, fields: Mapping[str, np.ndarray], header: snapshot.Header) -> None:
    """Write a snapshot, which appears whole or not at all."""
    comm, draft = layout.comm, partial(path)
    header = replace(header, checksums={name: field_checksum(layout, field) for name, field in fields.items()})

    def prepare() -> dict[str, int]:
        with writing(path):
            path.parent.mkdir(exist_ok=True)
            # HDF5 copes badly with a full disk, and MPI-IO may not report one: find out before either.
            _reserve(draft, 8 * (layout.count * len(fields) + sum(layout.cells)) + 2**16 + len(str(header)))
            offsets = snapshot.skeleton(draft, header)
            _reserve(draft, draft.stat().st_size)
        return offsets

    def finish() -> None:
        with writing(path):
            commit(path)

    try:
        offsets = comm.on_root(prepare)
        with comm.sharing_errors(), writing(path):
            _fill(draft, layout, {offsets[name]: field for name, field in fields.items()})
        comm.on_root(finish)
    except RunError:
        if comm.rank == 0 and draft.is_file():
            draft.unlink()
        raise


def _reserve(path: Path, size: int) -> None:
    descriptor = os.open(path, os.O_WRONLY | os.O_CREAT, 0o666)
    try:
        space = os.statvfs(path)
        # Where a file system cannot reserve space, the C library would write the whole file; skip huge ones.
        if hasattr(os, "posix_fallocate") and (size < 2**30 or size > space.f_bavail * space.f_frsize / 2):
            os.posix_fallocate(descriptor, 0, size)
    finally:
        os.close(descriptor)


def _fill(path: Path, layout: Layout, fields: Mapping[int, np.ndarray]) -> None:
    if layout.comm.size == 1:
        with path.open("rb+") as plain:
            for offset, field in fields.items():
                plain.seek(offset)
                plain.write(field.data)
        return
    # ROMIO takes whatever stands before a colon for the name of a driver.
    name = f"ufs:{path}" if ":" in str(path) and MPI.get_vendor()[0] != "Open MPI" else str(path)
    block = MPI.DOUBLE.Create_subarray(layout.partition.shape, layout.shape, layout.start).Commit()
    row = MPI.DOUBLE.Create_contiguous(layout.shape[2]).Commit()  # Counting rows keeps counts within 32 bits.
    status, short = MPI.Status(), False
    try:
        file = MPI.File.Open(layout.comm.mpi, name, MPI.MODE_WRONLY)
        for offset, field in fields.items():
            file.Set_view(offset, MPI.DOUBLE, block)
            file.Write_all([field, layout.size // layout.shape[2], row], status)
            short = short or status.Get_count(row) != layout.size // layout.shape[2]
        file.Sync()
        file.Close()
    except MPI.Exception as error:
        raise OSError(error.Get_error_string().splitlines()[0]) from None
    finally:
        block.Free()
        row.Free()
    if short:
        raise OSError("only part of the field was written")


def read(path: Path, header: snapshot.Header, layout: Layout, name: str, field: np.ndarray) -> None:
    """Read a field. Raises `Damaged` on all ranks unless its checksum is right."""
    with layout.comm.sharing_errors():
        snapshot.read_part(path, layout.slices[::-1], name, layout.view(field).T)
    if field_checksum(layout, field) != header.checksums[name]:
        raise snapshot.damaged(path, "wrong checksum")

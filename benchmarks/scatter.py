"""The workloads with PETSc's scatter in the place of our redistribution of blocks, for `own_parts`."""

import math
import os

import numpy as np

import parpme as pm
from benchmarks import ours, workloads
from parpme.distributed import transfer
from parpme.distributed.communicator import Communicator
from parpme.distributed.partition import Partition
from parpme.distributed.redistribution import Redistribution
from parpme.distributed.runtime import MPI, PETSc
from parpme.terms.operators.fft import convolution

_TYPES = {4: MPI.FLOAT, 8: MPI.DOUBLE}
"""By their bytes. Multigrid moves fields in both precisions."""


class Scatter:
    """`Redistribution` by a PETSc SF, which holds an index for each cell."""

    def __init__(self, comm: Communicator, sources: np.ndarray, targets: np.ndarray) -> None:
        cells = np.indices(np.diff(targets[comm.rank]).ravel()).reshape(3, -1) + targets[comm.rank][:, :1]
        remote = np.empty((cells.shape[1], 2), PETSc.IntType)
        for rank, box in enumerate(sources):
            if (held := ((cells >= box[:, :1]) & (cells < box[:, 1:])).all(axis=0)).any():
                index = np.ravel_multi_index(tuple(cells[:, held] - box[:, :1]), np.diff(box).ravel())
                remote[held] = np.column_stack([np.full(len(index), rank), index])
        self._forest = PETSc.SF().create(comm.mpi)
        self._forest.setGraph(math.prod(np.diff(sources[comm.rank]).ravel()), None, remote.ravel())
        self._forest.setUp()

    def forward(self, source: np.ndarray, target: np.ndarray) -> None:
        """Fill the target block."""
        self._forest.bcastBegin(_TYPES[source.itemsize], source, target, MPI.REPLACE)
        self._forest.bcastEnd(_TYPES[source.itemsize], source, target, MPI.REPLACE)

    def backward(self, target: np.ndarray, source: np.ndarray) -> None:
        """The transpose of `forward`."""
        source[:] = 0.0
        self._forest.reduceBegin(_TYPES[source.itemsize], target, source, MPI.SUM)
        self._forest.reduceEnd(_TYPES[source.itemsize], target, source, MPI.SUM)


KIND = Scatter if os.environ.get("SCATTER") else Redistribution


def cut_rows(n: int, dimension: int) -> workloads.Result | None:
    """Implicit fractional steps on blocks that are cut along x, as with very many ranks, so that they are moved."""
    Partition.choose = staticmethod(lambda cells, ranks, pencils: Partition.even(cells[::-1], (1, 1, ranks)))
    problem = pm.Problem(
        grid=pm.Grid([-8] * dimension, 8, n), operator=pm.FractionalLaplacian(1.5), phi=pm.Power(2),
        initial=workloads.gaussian(n, dimension),
    )  # fmt: skip
    summary = pm.solve(problem, end=32 / n, step=16 / n, backend="fft").summary
    return None if MPI.COMM_WORLD.rank else summary | {"seconds": summary["seconds"]["stepping"]}


if __name__ == "__main__":
    transfer.Redistribution = convolution.Redistribution = KIND
    workloads.serve({"w2": ours.w2, "cut_rows": cut_rows})

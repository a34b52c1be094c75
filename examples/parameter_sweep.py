"""A parameter sweep: groups of ranks solve different problems side by side, each on its own communicator.

Run it as `mpirun -n 4 python parameter_sweep.py`. Any number of ranks works.
"""

import numpy as np
from mpi4py import MPI

import parpme as pm

RANKS_PER_RUN = 2
alphas = [0.5, 1.0, 1.5, 2.0]

world = MPI.COMM_WORLD
groups = max(world.size // RANKS_PER_RUN, 1)
group = world.rank % groups
comm = world.Split(group)

rates = {}
for alpha in alphas[group::groups]:
    problem = pm.Problem(
        grid=pm.Grid(lower=(0, 0), upper=2 * np.pi, cells=64, boundary="periodic"),
        operator=pm.FractionalLaplacian(alpha),
        initial=lambda x, y: np.cos(x + y),
    )
    solution = pm.solve(problem, end=1.0, method="fastest", accuracy=1e-4, comm=comm)
    rates[alpha] = -np.log(solution.summary["max"])

for others in world.allgather(rates):
    rates |= others
comm.Free()

# The wave has the wave number √2, and so decays at the rate √2^α.
if world.rank == 0:
    for alpha in alphas:
        print(f"alpha = {alpha}: decay rate {rates[alpha]:.4f}, exactly {2 ** (alpha / 2):.4f}")
assert all(abs(rates[alpha] - 2 ** (alpha / 2)) < 5e-3 for alpha in alphas)

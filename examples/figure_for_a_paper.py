"""A figure of your own from a stored run: a map, a line cut and the front over time, as a PDF."""

import numpy as np
from matplotlib.figure import Figure
from mpi4py import MPI

import parpme as pm

barenblatt = pm.exact.Barenblatt(m=2)
problem = pm.Problem(
    grid=pm.Grid(lower=(-7, -7), upper=7, cells=128),
    operator=pm.Laplacian(),
    phi=pm.Power(2),
    initial=barenblatt,
    exact=barenblatt,
)
pm.solve(problem, start=1, end=4, theta=0, every=0.5, output="barenblatt.out", overwrite=True)

if MPI.COMM_WORLD.rank == 0:  # A stored run is read by one process.
    run = pm.load("barenblatt.out")
    figure = Figure(figsize=(13, 3.8), layout="constrained")
    left, middle, right = figure.subplots(1, 3)
    run.plot(field="error", ax=left)
    run.plot(cut={"y": 0}, time=4, ax=middle)
    run.plot_history(quantity="front", cut={"y": 0}, ax=right)
    right.plot(run.times, 4 * run.times**0.25, "k--", run.times, -4 * run.times**0.25, "k--", linewidth=0.8)
    figure.savefig("barenblatt.pdf")

    radius = np.sqrt((run[-1] > 1e-4).sum() * run.grid.cell_volume / np.pi)
    print(f"radius of the support {radius:.2f}, exactly {4 * 4**0.25:.2f}")
    assert abs(radius - 4 * 4**0.25) < 2 * run.grid.h

"""Step by hand, and measure as the run goes: the front of ∂t u = ∂x(u ∂x u) + u (1 - u) travels at 1/√2."""

import numpy as np

import parpme as pm

problem = pm.Problem(
    grid=pm.Grid(lower=-20, upper=10, cells=1200, boundary="reflect"),
    operator=pm.Laplacian(),
    phi=pm.Diffusivity(lambda u: u),
    reaction=lambda u: u * (1 - u),
    initial=lambda x: np.maximum(1 - np.exp(x / np.sqrt(2)), 0),
)

# The wave keeps its shape, so its mass grows by the distance that it travels.
times, masses = [], []
with pm.Simulation(problem, end=5.0, method="bdf2", step=0.02) as simulation:
    while not simulation.finished:
        simulation.step()
        times.append(simulation.time)
        masses.append(simulation.solution.gather().sum() * problem.grid.h)

speed = np.polyfit(times, masses, 1)[0]
print(f"speed {speed:.5f}, exactly {np.sqrt(0.5):.5f}")
assert np.isclose(speed, np.sqrt(0.5), rtol=1e-3)

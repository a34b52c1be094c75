"""Ice melts from a warm wall, in SI units: the enthalpy form of the Stefan problem, against Neumann's solution."""

import numpy as np
from scipy.optimize import brentq
from scipy.special import erf

import parpme as pm

LATENT = 3.34e8  # J/m³
CAPACITY = 4.18e6  # J/(m³ K), of water
CONDUCTIVITY = 0.6  # W/(m K), of water
WARMTH = 20.0  # K: the wall's temperature above the melting point
HOURS = 6

# u is the enthalpy, from 0 for ice at the melting point, and φ(u) the heat potential k (T - 0 °C).
problem = pm.Problem(
    grid=pm.Grid(lower=0, upper=0.1, cells=400),
    domain=pm.Domain(x_lower=pm.Dirichlet(LATENT + CAPACITY * WARMTH), x_upper=pm.Neumann(0)),
    operator=pm.Laplacian(),
    phi=pm.Stefan(latent=LATENT, liquid=CONDUCTIVITY / CAPACITY),
    initial=0.0,
)
solution = pm.solve(problem, end=3600 * HOURS, method="bdf2", accuracy=1e-3)
depth = np.clip(solution.gather() / LATENT, 0, 1).sum() * problem.grid.h
solution.plot("melting_ice.png")

stefan_number = CAPACITY * WARMTH / LATENT
root = brentq(lambda s: np.sqrt(np.pi) * s * np.exp(s * s) * erf(s) - stefan_number, 0, 2)
exact = 2 * root * np.sqrt(CONDUCTIVITY / CAPACITY * solution.time)
print(f"melted after {HOURS} h: {1e3 * depth:.2f} mm, exactly {1e3 * exact:.2f} mm")
print(f"heat taken in: {solution.summary['walls']['x_lower']['inflow'] / 1e6:.2f} MJ/m²")
assert np.isclose(depth, exact, rtol=2e-3)

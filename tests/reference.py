"""The scheme as dense serial matrices, written from the paper and sharing no code with the package."""

import itertools

import numpy as np
from scipy import fft, optimize, special


def power_weights(dimension, alpha, reach):
    """The weights at h = 1 up to a reach, and their total, from the Fourier symbol.

    The transform on a torus wraps the tail round; two sizes extrapolate that away.
    """

    def on_torus(size):
        line = 4 * np.sin(np.pi * np.arange(size // 2 + 1) / size) ** 2
        symbol = sum(np.ix_(*[line] * dimension)) ** (alpha / 2)
        return -fft.dctn(symbol, type=1)[(slice(reach + 1),) * dimension] / size**dimension

    size, gain = {1: 2**14, 2: 512, 3: 128}[dimension], 2 ** (dimension + alpha)
    table = (gain * on_torus(2 * size) - on_torus(size)) / (gain - 1)
    return table, -table.flat[0]


def second_difference(n, boundary):
    matrix = np.eye(n, k=1) + np.eye(n, k=-1) - 2 * np.eye(n)
    if boundary != "exterior":
        matrix[0, -1 if boundary == "periodic" else 0] += 1
        matrix[-1, 0 if boundary == "periodic" else -1] += 1
    return matrix


def dense_power(grid, alpha):
    """-(-Δ_h)^(α/2) on the box, for fields flattened in C order from [x, y, z]."""
    if alpha < 2 and grid.boundary == "exterior":
        table, _ = power_weights(grid.dimension, alpha, max(grid.cells))
        cells = np.array(list(itertools.product(*map(range, grid.cells))))
        return table[tuple(np.abs(cells[:, None] - cells).T)] / grid.h**alpha
    laplacian = np.zeros((1, 1))
    for n in grid.cells:
        laplacian = np.kron(laplacian, np.eye(n)) + np.kron(np.eye(len(laplacian)), second_difference(n, grid.boundary))
    values, vectors = np.linalg.eigh(-laplacian)
    return -(vectors * np.where(values > 1e-12, values, 0) ** (alpha / 2)) @ vectors.T / grid.h**alpha


def dense_steps(terms, u, times, exterior=0.0, source=None):
    """The θ-scheme for terms (matrix, φ, θ). `source(t0, t1)` is the integral of f over a step."""
    shape, u = u.shape, u.ravel()

    def diffusion(v, implicit):
        return sum(
            (theta if implicit else 1 - theta) * matrix @ (phi(v) - phi(exterior)) for matrix, phi, theta in terms
        )

    for t0, t1 in itertools.pairwise(times):
        rho = u + (t1 - t0) * diffusion(u, False) + (source(t0, t1).ravel() if source else 0)

        def residual(v, dt=t1 - t0, rho=rho):
            return v - dt * diffusion(v, True) - rho

        u = optimize.root(residual, u, tol=1e-14).x
        assert np.abs(residual(u)).max() < 1e-11
    return u.reshape(shape)


def fractional_of_gaussian(squared_radius, dimension, alpha):
    """-(-Δ)^(α/2) exp(-|x|²)."""
    a, b = (dimension + alpha) / 2, dimension / 2
    return -(2**alpha) * special.gamma(a) / special.gamma(b) * special.hyp1f1(a, b, -squared_radius)

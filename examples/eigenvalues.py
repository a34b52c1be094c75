"""The first eigenvalue of the restricted fractional Laplacian on the unit disc, through `pm.matrix`.

Inverse iteration with PETSc's conjugate gradients. It runs with or without mpirun.
"""

import numpy as np

import parpme as pm

# From a Rayleigh-Ritz method in weighted polynomials.
REFERENCE = {0.5: 1.3437291, 1.0: 2.0061190, 1.5: 3.2759375}

grid = pm.Grid(lower=(-1.1, -1.1), upper=1.1, cells=96)
disc = pm.Domain(inside=lambda x, y: x**2 + y**2 < 1)

for alpha, reference in REFERENCE.items():
    with pm.matrix(pm.FractionalLaplacian(alpha), grid, domain=disc) as mat:
        from petsc4py import PETSc  # After parpme has found and started it.

        ksp = PETSc.KSP().create(mat.comm)
        ksp.setOperators(mat)
        ksp.setType("cg")
        ksp.getPC().setType("none")
        ksp.setTolerances(rtol=1e-8)

        # The matrix is 0 outside the disc, so the first guess must be too.
        mode, image = mat.createVecs()
        x, y = np.ix_(*(centres[slice(*ends)] for centres, ends in zip(grid.centres, mat.getDM().getRanges())))
        mode.array[:] = np.maximum(1 - x**2 - y**2, 0).T.ravel()
        for _ in range(8):
            ksp.solve(mode, image)
            eigenvalue = -mode.dot(image) / image.dot(image)
            image.normalize()
            image.copy(mode)
        for item in (ksp, mode, image):
            item.destroy()

    PETSc.Sys.Print(f"alpha = {alpha}: eigenvalue {eigenvalue:.5f}, reference {reference:.5f}")
    assert np.isclose(eigenvalue, reference, rtol=2e-3)

"""The commands that mend an installation. A checkout has scripts for it, and a plain `pip install` has not."""

import json
import shlex
import sys
from importlib import metadata
from pathlib import Path

_SETUP = Path(__file__).parents[1] / "scripts" / "setup"
_DEBIAN = "python3-petsc4py python3-mpi4py openmpi-bin python3-venv"


def _pip() -> str:
    return f"{shlex.quote(sys.executable)} -m pip"


def _from_pypi(options: str = "") -> str:
    """Without mpicc on PATH, PETSc builds for one rank and says nothing."""
    variables = f"PATH={shlex.quote(str(Path(sys.executable).parent))}:$PATH"
    variables += f' PETSC_CONFIGURE_OPTIONS="--with-fc=0 --with-cxx=0{options}"'
    build = f"{variables} {_pip()} install --force-reinstall --no-deps --no-cache-dir --no-build-isolation"
    return (
        f"    {_pip()} install mpich mpi4py cython setuptools wheel patchelf\n    {build} petsc\n    {build} petsc4py"
    )


def for_missing() -> str:
    """How to get a PETSc and an MPI that belong together."""
    script = f"In this checkout:\n    {shlex.quote(str(_SETUP))}\n" if _SETUP.exists() else ""
    return (
        f"Load your cluster's modules for them, or do one of these.\n{script}"
        "With conda:\n    conda install -c conda-forge petsc4py mpi4py\n"
        f"On Debian or Ubuntu:\n    sudo apt-get install {_DEBIAN}\n"
        "    /usr/bin/python3 -m venv --system-site-packages parpme-env\n"
        "    parpme-env/bin/pip install \"numpy==$(/usr/bin/python3 -c 'import numpy; print(numpy.__version__)')\""
        f" {shlex.quote(_origin())}\n"
        f"From PyPI, with a C compiler, BLAS and LAPACK, in about 11 minutes:\n{_from_pypi()}"
    )


def _origin() -> str:
    """What pip installed parpme from."""
    try:
        record = json.loads(metadata.distribution("parpme").read_text("direct_url.json") or "")
    except (metadata.PackageNotFoundError, ValueError):
        return "PATH/TO/parpme"
    return "git+" * ("vcs_info" in record) + record["url"]


def for_other_numpy() -> str:
    """How to get the NumPy that petsc4py was compiled against."""
    version = metadata.version("numpy")
    wanted = "numpy>=2" if version.startswith("1.") else "numpy<2"
    return (
        f"petsc4py was compiled against another NumPy than this {version}. Install one that fits, with the packages "
        f"that depend on it:\n    {_pip()} install '{wanted}' scipy numba h5py matplotlib contourpy netCDF4"
    )


def for_wide_indices() -> str:
    """How to get 64-bit indices."""
    if _SETUP.exists():
        return "Run scripts/setup --64-bit-indices, or load a module that was configured --with-64-bit-indices."
    return (
        "Load a module that was configured --with-64-bit-indices, install Debian's python3-petsc4py-64-real and "
        f"set PARPME_INDICES=64, or build one:\n{_from_pypi(' --with-64-bit-indices')}"
    )

"""`python -m parpme.run.precompile` compiles all kernels, so that no run has to."""

import parpme.run.simulation  # noqa: F401  (It imports them.)
from parpme.distributed.jit import compile_all

if __name__ == "__main__":
    compile_all()

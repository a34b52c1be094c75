"""Symmetric Lévy operators. Each knows how to become weights on a grid, and nothing else."""

from parpme.model.operators.base import LevyOperator, Term
from parpme.model.operators.density import Density, FractionalLaplacian, Relativistic, Tempered
from parpme.model.operators.local import Diffusion, Jumps, Laplacian

__all__ = [
    "OPERATORS", "Density", "Diffusion", "FractionalLaplacian", "Jumps", "Laplacian", "LevyOperator",
    "Relativistic", "Tempered", "Term",
]  # fmt: skip

OPERATORS: dict[str, type[Term]] = {
    "laplacian": Laplacian,
    "diffusion": Diffusion,
    "fractional": FractionalLaplacian,
    "tempered": Tempered,
    "relativistic": Relativistic,
    "density": Density,
    "jumps": Jumps,
}

"""Nonlinearities: continuous nondecreasing functions φ."""

from typing import Any

from parpme import scope
from parpme.errors import InputError
from parpme.model.phi.base import Phi
from parpme.model.phi.diffusivity import Diffusivity
from parpme.model.phi.general import General
from parpme.model.phi.piecewise import Linear, Stefan, Table
from parpme.model.phi.power import Power

__all__ = ["PHIS", "Diffusivity", "General", "Linear", "Phi", "Power", "Stefan", "Table", "as_phi"]

PHIS: dict[str, type[Phi]] = {
    "linear": Linear,
    "power": Power,
    "stefan": Stefan,
    "table": Table,
    "formula": General,
    "diffusivity": Diffusivity,
}


def as_phi(value: Any) -> Phi:
    """`value` itself, or the nonlinearity that a plain function stands for."""
    if isinstance(value, list | tuple) and len(value) > 1 and all(map(callable, value)):
        raise InputError(scope.SYSTEMS, "phi")
    if isinstance(value, type) or not callable(value):
        raise InputError(f"cannot use {value!r:.60}. Give one like pm.Power(2), or a function of u.", "phi")
    if isinstance(value, Phi):
        return value
    scope.check_function_of_u("phi", value)
    return General(value)

"""The methods, by the names that `time.method` takes."""

from parpme.stepping.method import Method
from parpme.stepping.methods.bdf2 import Bdf2
from parpme.stepping.methods.fastest import Fastest, MostlyRkl2
from parpme.stepping.methods.theta import ThetaMethod
from parpme.stepping.plan import Plan

METHODS: dict[str, type[Method]] = {"theta": ThetaMethod, "bdf2": Bdf2, "rkl2": MostlyRkl2, "fastest": Fastest}
STEADY_METHOD = "theta"
"""Monotone steps of any length end at the steady state that the data tend to."""


def method_of(plan: Plan) -> type[Method]:
    """The method which a plan names."""
    return METHODS[plan.time.method]

"""Where mass comes from. Each wall has an account, and each source and local term names its own."""

from collections.abc import Iterable, Mapping

import numpy as np

from parpme.discretisation.geometry import WALLS

Accounts = Mapping[str, float]
"""What u has gained, by the name of the account. One that is left out is 0."""
SOURCE, REACTION = "source", "reaction"


def no_flows() -> np.ndarray:
    """A zero for each of the `WALLS`. Kernels and reductions keep their accounts in this form."""
    return np.zeros(len(WALLS))


def by_wall(flows: Iterable[float]) -> dict[str, float]:
    """The accounts for what came in through each of the `WALLS`."""
    return {name: float(flow) for name, flow in zip(WALLS, flows) if flow}


def added(*parts: Accounts) -> dict[str, float]:
    """Their sum."""
    whole: dict[str, float] = {}
    for part in parts:
        for name, amount in part.items():
            whole[name] = whole.get(name, 0.0) + amount
    return whole


def scaled(accounts: Accounts, factor: float) -> dict[str, float]:
    """Each of them times a factor."""
    return {name: float(factor * amount) for name, amount in accounts.items()}


def through_walls(accounts: Accounts) -> float:
    """The sum of the walls' accounts."""
    return sum((amount for name, amount in accounts.items() if name in WALLS), 0.0)


def in_volume(accounts: Accounts) -> dict[str, float]:
    """The other accounts."""
    return {name: amount for name, amount in accounts.items() if name not in WALLS}

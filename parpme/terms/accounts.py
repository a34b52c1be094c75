"""Where mass comes from. Each wall has an account, and each source and local term names its own."""

from collections.abc import Iterable, Mapping

import numpy as np

from parpme.discretisation.geometry import WALLS

Accounts = Mapping[str, float]
"""What u has gained, by the name of the account. One that is left out is 0."""
SOURCE, REACTION = "source", "reaction"
_PART = "parts."


def no_flows(count: int) -> np.ndarray:
    """A zero for each of so many walls and parts. Kernels and reductions keep their accounts in this form."""
    return np.zeros(count)


def account_of(wall: int) -> str:
    """The account of the wall or the part with this number."""
    return WALLS[wall] if wall < len(WALLS) else f"{_PART}{wall - len(WALLS)}"


def is_of_wall(account: str) -> bool:
    """Whether it is such an account."""
    return account in WALLS or account.startswith(_PART)


def by_wall(flows: Iterable[float]) -> dict[str, float]:
    """The accounts for what came in through each of the walls and parts."""
    return {account_of(wall): float(flow) for wall, flow in enumerate(flows) if flow}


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
    return sum((amount for name, amount in accounts.items() if is_of_wall(name)), 0.0)


def in_volume(accounts: Accounts) -> dict[str, float]:
    """The other accounts."""
    return {name: amount for name, amount in accounts.items() if not is_of_wall(name)}

"""The price of a European call in the symmetric CGMY model, against the values of Fang and Oosterlee (2008).

The log price is a drift plus a symmetric Lévy process. parpme has no drift, so that is taken out by hand: it only
shifts the point at which the solution is read. The put has a bounded payoff, and gives the call by parity.
"""

from math import exp, gamma, log, pi, sqrt

import numpy as np

import parpme as pm

SPOT, STRIKE, RATE, MATURITY = 100.0, 100.0, 0.1, 1.0
C, G = 1.0, 5.0  # Jumps z have the density C exp(-G |z|) / |z|^(1 + Y).
REFERENCE = {0.5: 19.812948843, 1.5: 49.790905469}


def payoff(x: np.ndarray) -> np.ndarray:
    """That of the put, at the log price x. It is level far from the strike, so the box may reflect."""
    return STRIKE * -np.expm1(np.minimum(x, 0))


def call_price(y: float, cells: int = 4001) -> float:
    """The price for the order Y. With an odd count, today's price is the centre of the middle cell."""
    drift = RATE - C * gamma(-y) * ((G - 1) ** y + (G + 1) ** y - 2 * G**y)
    today = log(SPOT / STRIKE) + drift * MATURITY
    # The density of pm.Tempered has the fractional Laplacian's constant, which is to be replaced by C.
    constant = 2**y * gamma((1 + y) / 2) / (sqrt(pi) * abs(gamma(-y / 2)))
    problem = pm.Problem(
        grid=pm.Grid(lower=today - 8, upper=today + 8, cells=cells, boundary="reflect"),
        operator=C / constant * pm.Tempered(y, decay=G, method="lagrange", order=4),
        initial=payoff,
    )
    put = pm.solve(problem, end=MATURITY, method="fastest", accuracy=1e-6).gather()[cells // 2]
    return SPOT + exp(-RATE * MATURITY) * (put - STRIKE)


for order, reference in REFERENCE.items():
    price = call_price(order)
    print(f"Y = {order}: price {price:.4f}, reference {reference:.4f}")
    assert abs(price - reference) < 5e-3

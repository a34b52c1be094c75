"""Of the many rows of a series, the few that steps must land on."""

import heapq

import numpy as np

STANDS_OUT = 2.0
"""Where there are too many to choose from, one counts if it strays so many times further than the rest."""


def salient(times: np.ndarray, curves: np.ndarray, share: float, most: int) -> tuple[np.ndarray, float]:
    """The corners of a polygon that keeps within a `share` of some curves [time, curve]; and how far it strays.

    This is the method of Douglas and Peucker, the worst side first. If it needs more than the `most` corners, the
    curves are rough throughout, and only those that stand out are kept.
    """

    def side(a: int, b: int) -> tuple[float, int, int, int]:
        along = (times[a:b] - times[a]) / (times[b] - times[a])
        distances = np.abs(curves[a:b] - curves[a] - np.outer(along, curves[b] - curves[a])).max(axis=1)
        # Of equal peaks it takes one near the middle, or a cycle would be taken apart one period at a time.
        (worst,) = np.nonzero(distances >= 0.99 * distances.max())
        return -distances.max(), a, a + int(worst[len(worst) // 2]), b

    sides, corners = [side(0, len(times) - 1)], list[tuple[float, int]]()
    while -sides[0][0] > share and len(corners) < most:
        distance, a, corner, b = heapq.heappop(sides)
        corners.append((-distance, corner))
        heapq.heappush(sides, side(a, corner))
        heapq.heappush(sides, side(corner, b))
    rest = float(-sides[0][0])
    least = STANDS_OUT * rest if rest > share else 0.0
    return times[sorted(corner for distance, corner in corners if distance > least)], max(rest, least)

"""Of the many rows of a series, the few that steps must land on."""

import heapq

import numpy as np

SHARP = 0.25
"""The share by which the slope changes at a corner. Along a smooth curve it changes by less."""
STANDS_OUT = 2.0
"""Where there are too many to choose from, one counts if it strays so many times further than the rest."""


def corners(times: np.ndarray, curves: np.ndarray, least: float) -> np.ndarray:
    """The rows at which some curves [time, curve] turn sharply, and stray from straight by more than the `least`."""
    widths = np.diff(times)[:, None]
    slopes = np.diff(curves, axis=0) / widths
    turns, sizes = np.abs(np.diff(slopes, axis=0)), np.maximum(np.abs(slopes[1:]), np.abs(slopes[:-1]))
    return times[1:-1][((turns > SHARP * sizes) & (turns * np.minimum(widths[1:], widths[:-1]) > least)).any(axis=1)]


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

    sides, found = [side(0, len(times) - 1)], list[tuple[float, int]]()
    while -sides[0][0] > share and len(found) < most:
        distance, a, corner, b = heapq.heappop(sides)
        found.append((-distance, corner))
        heapq.heappush(sides, side(a, corner))
        heapq.heappush(sides, side(corner, b))
    rest = float(-sides[0][0])
    least = STANDS_OUT * rest if rest > share else 0.0
    return times[sorted(corner for distance, corner in found if distance > least)], max(rest, least)

"""Wrap the weights of a slowly decaying density round a periodic box.

Near images are summed one by one. The far ones add up to a smooth function, which is computed at a few
Chebyshev points and interpolated. Their series converges slowly, so it is cut off by a smooth window:
what the window removes wraps round to a constant, up to an exponentially small error.
"""

import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.polynomial import chebyshev
from scipy.special import erfc

from parpme import notices
from parpme.discretisation.spheres import is_cut
from parpme.discretisation.weights.base import Offsets, sum_images
from parpme.discretisation.weights.measure import Measure
from parpme.errors import InputError

TOO_FAR = (
    "The density has jumps or narrow features too far away to be wrapped round the box exactly, "
    "so their effect is only approximate. Smooth them, or set a horizon just beyond them."
)


def periodise(
    block: Callable[[Offsets, float], np.ndarray],
    measure: Measure,
    spacing: tuple[float, ...],
    offsets: Offsets,
    period: Sequence[int],
    exact: float,
) -> np.ndarray:
    """The periodised weights of a rule for this measure; `block` gives the near ones.

    Those are the rule's own up to the share `exact` of the half-width that `block` is given.
    """
    h = max(spacing)
    sides = tuple(p * (own / h) for p, own in zip(period, spacing))
    half_width = _near_width(measure, h, sides, math.prod(period), exact)
    rings = tuple(math.ceil(half_width / side - 0.5) for side in sides)
    support = [range(-((p - 1) // 2) - m * p, p // 2 + m * p + 1) for p, m in zip(period, rings)]
    near = sum_images(lambda part: block(part, half_width * h), offsets, period, support)
    far = _far_coefficients(measure, h, sides, rings)
    for axis, p in zip(offsets, period):
        centred = (np.array(axis) + (p - 1) // 2) % p - (p - 1) // 2
        far = np.tensordot(far, chebyshev.chebvander(2 * centred / p, len(far) - 1), (0, 1))
    return near + np.maximum(far, 0) * math.prod(spacing)


@functools.lru_cache(maxsize=4)
def _near_width(measure: Measure, h: float, period: tuple[float, ...], size: int, exact: float) -> float:
    """Up to where the images of so many cells are summed one by one: past all the breaks that matter, if affordable.

    That and the `period` are in units of h.
    """
    n, longest = len(period), max(period)
    width = max(longest / 2, 2 * measure.hole / h + 2, {1: 4096, 2: 128, 3: 16}[n]) * (1 - 1e-9)

    def rough_share() -> float:
        """The mass close to the breaks that are too far, against the mass that acts on the longest wave."""
        far = measure.breaks[measure.breaks > (exact * width - 2) * h]
        if not len(far):
            return 0.0
        margin = longest * h / 4
        marked = replace(measure, breaks=np.sort([*measure.breaks, *(far - margin), *(far + margin)]))
        mass = marked.mass_outside([width * h / 4] * n, lambda r: is_cut(np.array([r - margin, r + margin]), far))
        return mass and mass / measure.mass_outside([h * min(p, width) / 4 for p in period])

    def affordable(cells: float) -> bool:
        images = math.prod(2 * cells / p for p in period)
        return images < 130 or (images < 2e4 / n and images * size < 3e7)

    while (share := rough_share()) > 1e-5 and affordable(1.25 * width):
        width *= 1.25
    if share > 3e-3:
        notices.warn(TOO_FAR)
    return width


@functools.lru_cache(maxsize=4)
def _far_coefficients(measure: Measure, h: float, period: tuple[float, ...], rings: tuple[int, ...]) -> np.ndarray:
    """Chebyshev coefficients, over one period, of the density summed over the images outside the rings."""
    sides = h * np.array(period)
    near = sides * (np.array(rings) + 0.5)
    scale = max(sides.max() * (1 if len(period) == 3 else 2), near.max() / 2)

    def window(r: np.ndarray) -> np.ndarray:
        """0 up to the near images, 1 far away."""
        return erfc((near.max() * 2 + 3.2 * scale - r) / (0.9 * scale)) / 2

    counts = [math.ceil(16 / math.log(7.4 * near.min() / side)) for side in sides]
    nodes = [chebyshev.chebpts1(count) for count in counts]
    limits = np.ceil((near.max() * 2 + 6.5 * scale) / sides - 1e-9).astype(int)
    if math.prod((2.0 * limits + 1) * counts) > 5e8:
        raise InputError(
            "the box is too thin for this density's tail to be wrapped round it. "
            'Set a horizon, drop the thin axes, or use boundary = "exterior".',
            "operator",
        )
    images = np.indices(2 * limits + 1).reshape(len(period), -1).T - limits
    images = images[(np.abs(images) > rings).any(axis=1)] * sides
    local = np.ix_(*(side / 2 * x for side, x in zip(sides, nodes)))
    values = np.zeros(counts)
    for batch in np.array_split(images, len(images) * values.size // 100_000 + 1):
        z = [centre.reshape(-1, *[1] * len(period)) + x for centre, x in zip(batch.T, local)]
        values += (measure.density(*z) * (1 - window(np.sqrt(sum(c * c for c in z))))).sum(axis=0)
    values += measure.mass_outside(near, window) / sides.prod()

    for x in nodes:
        values = np.tensordot(values, np.linalg.inv(chebyshev.chebvander(x, len(x) - 1)), (0, 1))
    unresolved = max(np.abs(np.moveaxis(values, axis, 0)[-1]).max() for axis in range(len(period)))
    allowed = 1e-3 * measure.mass_outside(sides / 4)
    if unresolved * sides.prod() > allowed:
        raise InputError(
            "the density is too rough at long range to be wrapped round this box. "
            'Set a horizon of at most twice the box, or use boundary = "exterior".',
            "operator",
        )
    # A feature between all the nodes leaves the coefficients smooth, but their mass short.
    mean = values
    for count in counts:
        mean = np.tensordot(mean[::2], 1 / (1 - np.arange(0, count, 2) ** 2), (0, 0))
    if abs(mean * sides.prod() - measure.mass_outside(near)) > allowed:
        notices.warn(TOO_FAR)
    return values

"""The cells that explicit and implicit stages may leave out."""

from parpme.model.region import Range
from parpme.terms.operators.term import Terms


def quiet_range(terms: Terms, base: float, tolerance: tuple[float, float] = (0.0, 0.0)) -> Range:
    """The values of u at which a cell is quiet: it sends next to nothing to neighbours that have the value `base`.

    They are those at which every φ has its level at `base`, and those within a `tolerance` below and above them.
    """
    lows, highs = zip(*(term.phi.plateau(base) for term in terms))
    return float(max(lows) - tolerance[0]), float(min(highs) + tolerance[1])

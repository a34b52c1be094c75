"""A user's reaction f(u) or f(u, x, ..., t), taken at the cell centres."""

from collections.abc import Sequence

import numpy as np

from parpme.discretisation.integration import Function, broadcasting, evaluate
from parpme.errors import under
from parpme.mesh.mesh import Mesh
from parpme.model.signal import SignalOfU
from parpme.terms.accounts import REACTION
from parpme.terms.local.term import LocalTerm, Support


class Reaction(LocalTerm):
    """Its coefficients are the coordinates, if it uses them."""

    account = key = REACTION

    def __init__(self, function: Function, dimension: int) -> None:
        signal = SignalOfU.of(self.key, function, dimension)
        self._function, self._of_u_alone, self.signals = function, not signal.takes_time, [signal]
        self._is_uniform, self._anywhere = signal.is_uniform, list(np.zeros((dimension, 1)))
        self.is_elementwise = signal.is_searchable
        self._direct = broadcasting(lambda *arguments: function(*arguments))  # Spares it copies of the coordinates.

    def support(self, mesh: Mesh) -> Support:
        return Support() if self._is_uniform else Support(coefficients=mesh.centres(np.arange(mesh.size)))

    def rate(self, u: np.ndarray, coefficients: Sequence[np.ndarray], t: float) -> np.ndarray:
        points = [] if self._of_u_alone else self._anywhere if self._is_uniform else coefficients
        function = self._direct if all(x.shape == u.shape for x in points) else self._function
        with under(self.key):  # The function may change u in place.
            return evaluate(function, [u.copy(), *points], *[t] * (not self._of_u_alone))

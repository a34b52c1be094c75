"""The result of a run, spread over the ranks."""

from collections.abc import Sequence
from os import PathLike
from typing import Any

import numpy as np

from parpme.distributed.layout import Layout
from parpme.distributed.redistribution import Redistribution
from parpme.model.phi import as_phi
from parpme.model.problem import Problem


class Solution:
    """The field at one time. `gather` and `plot` must be called on all ranks.

    Attributes
    ----------
    local, slices
        This rank's block, indexed [x, y, z], and its place in the whole field.
    grid, time, step
        Where and when.
    finished
        Whether that time is the end of the run.
    summary
        The content of summary.json once the run has ended, and empty before.
    """

    def __init__(
        self,
        problem: Problem,
        layout: Layout,
        field: np.ndarray,
        time: float,
        step: int,
        summary: dict[str, Any],
        finished: bool,
    ) -> None:
        self._problem, self._layout, self._field = problem, layout, field
        self.grid, self.time, self.step, self.summary = problem.grid, time, step, summary
        self.local, self.slices = layout.view(field), layout.slices
        self.finished = finished

    def __repr__(self) -> str:
        return f"<Solution at t = {self.time:g} on {' × '.join(map(str, self.grid.cells))} cells>"

    def gather(self) -> np.ndarray:
        """The whole field, indexed [x, y, z], on every rank."""
        layout = self._layout
        shape, boxes = layout.partition.shape, layout.partition.boxes()
        whole = np.empty(shape)
        everything = np.broadcast_to([(0, n) for n in shape], boxes.shape)
        Redistribution(layout.comm, boxes, everything).forward(self._field, whole)
        return whole.reshape(self.grid.cells[::-1]).T

    def _sample(self, index: Sequence[slice]) -> np.ndarray:
        """A small, strided part of the whole field."""
        picks = [np.arange(n)[part] for n, part in zip(self.grid.cells, index)]
        mine = [(pick >= own.start) & (pick < own.stop) for pick, own in zip(picks, self.slices)]
        values = np.zeros([len(pick) for pick in picks])
        values[np.ix_(*mine)] = self.local[np.ix_(*(p[m] - own.start for p, m, own in zip(picks, mine, self.slices)))]
        return self._layout.comm.sum_array(values)

    def plot(self, path: str | PathLike[str] | None = None, *, field: str = "u") -> Any:
        """A Matplotlib figure of "u" or "phi". It shows itself in a notebook, and is saved if a path is given."""
        from parpme.plots.scene import Scene
        from parpme.plots.views import picture, save

        local = self._problem.operator.is_local
        figure = picture(Scene(self.grid, as_phi(self._problem.phi), local, field, [(self.time, self._sample)]))
        if path is not None:
            self._layout.comm.on_root(lambda: save(figure, path))
        return figure

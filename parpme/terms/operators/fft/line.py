"""The transform of a single row on a single rank, for which the stages of `pencils` would take longer than the FFT."""

import numpy as np

from parpme.distributed.jit import load
from parpme.terms.operators.fft.axes import Transform
from parpme.terms.operators.fft.pencils import multiply_modes
from parpme.terms.operators.fft.transpose import RankGrid


class Line:
    """It convolves as `Pencils` does."""

    def __init__(self, ranks: RankGrid, transform: Transform) -> None:
        self._engine, self._count = transform.engine, transform.shape[2]
        self._padded, self._result = np.zeros((2, 1, transform.lengths[2]), transform.real)
        self._modes = np.zeros((1, transform.modes[2]), transform.dtype)
        self._parts = self._modes.view(transform.real).ravel()
        load(ranks.comm, multiply_modes, dtype=transform.real)

    @staticmethod
    def suits(ranks: RankGrid, transform: Transform) -> bool:
        """Whether a transform is Fourier's, of one whole row."""
        return ranks.comm.size == 1 and transform.shape[0] == transform.shape[1] == 1 and not transform.cosine

    def convolve(self, source: np.ndarray, target: np.ndarray, symbol: np.ndarray, factor: float, shift: float) -> None:
        """Multiply the modes of `source` by factor · symbol + shift."""
        self._padded[0, : self._count] = source
        self._engine.to_modes(self._padded, self._modes)
        row = 1, 1, symbol.size  # The modes pass for those along y, which are the kernel's inner loop.
        multiply_modes(
            values=self._parts, shape=row, is_complex=True, symbol=symbol.ravel(), symbol_shape=row, factor=factor,
            shift=shift, kx_start=0, kx_stop=1, ky_start=0, ky_stop=symbol.size,
        )  # fmt: skip
        self._engine.from_modes(self._modes, self._result)
        target[:] = self._result[0, : self._count]

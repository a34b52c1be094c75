"""One-dimensional transforms, by ducc0 if it is installed and by SciPy otherwise.

None of them is normalised. PARPME_FFT=scipy passes over ducc0.
"""

import importlib.util
import os

import numpy as np


class Scipy:
    """The transforms, by SciPy."""

    name = "scipy"

    def __init__(self) -> None:
        import scipy.fft

        self._fft = scipy.fft

    def to_modes(self, rows: np.ndarray, modes: np.ndarray) -> None:
        """Real to complex, along the last axis."""
        modes[...] = self._fft.rfft(rows)

    def from_modes(self, modes: np.ndarray, rows: np.ndarray) -> None:
        """Complex to real, along the last axis."""
        rows[...] = self._fft.irfft(modes, rows.shape[-1], norm="forward")

    def transform(self, values: np.ndarray, out: np.ndarray, axis: int, forward: bool) -> None:
        """Fourier for complex values, cosine for real ones. `out` may be `values`."""
        if out is not values:
            out[...] = values
        if out.dtype.kind == "f":
            result = self._fft.dct(out, 2 if forward else 3, axis=axis, overwrite_x=True)
        elif forward:
            result = self._fft.fft(out, axis=axis, overwrite_x=True)
        else:
            result = self._fft.ifft(out, axis=axis, overwrite_x=True, norm="forward")
        if not np.may_share_memory(result, out):
            out[...] = result


class Ducc(Scipy):
    """The transforms, by ducc0."""

    name = "ducc0"

    def __init__(self) -> None:
        import ducc0

        self._fft = ducc0.fft

    def to_modes(self, rows: np.ndarray, modes: np.ndarray) -> None:
        self._fft.r2c(rows, axes=(1,), out=modes)

    def from_modes(self, modes: np.ndarray, rows: np.ndarray) -> None:
        self._fft.c2r(modes, axes=(1,), lastsize=rows.shape[1], forward=False, out=rows)

    def transform(self, values: np.ndarray, out: np.ndarray, axis: int, forward: bool) -> None:
        if values.dtype.kind == "f":
            self._fft.dct(values, 2 if forward else 3, axes=(axis,), out=out)
        else:
            self._fft.c2c(values, axes=(axis,), forward=forward, out=out)


def best_engine() -> type[Scipy]:
    """The fastest engine that is installed and allowed."""
    return Ducc if os.environ.get("PARPME_FFT") != "scipy" and importlib.util.find_spec("ducc0") else Scipy


def fast_length(least: int) -> int:
    """The first even length from `least` on with no prime factor above 5."""
    odd = (3**i * 5**j for i in range(5) for j in range(3))
    return 1 if least == 1 else min(n << max(1, (-(-least // n) - 1).bit_length()) for n in odd)

"""Independent component analysis."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats
from fetalview.methods.parameters import choice, number
from fetalview.methods.separation.unmixing import Unmixing


def _compute_cube_contrast(x: Floats) -> tuple[Floats, Floats]:
    """Compute scikit-learn's "cube" contrast without general power, which is ten times slower."""
    square = x * x
    return square * x, 3 * square.mean(axis=-1)


_CONTRASTS = {"kurtosis": _compute_cube_contrast, "log-cosh": "logcosh", "gaussian": "exp"}
_MAX_FIT_SAMPLES = 20_000
_FIT_RATE_HZ = 250


@dataclass(frozen=True)
class Ica(Unmixing):
    """Unmix the leads by FastICA and keep one component.

    All components are estimated together, from a fixed initialisation. They are ranked by their
    periodicity at a fetal rate; Bairy's paper selects visually. The selected component replaces the
    abdominal leads, scaled as in the lead where it is largest.

    As used by Bairy, "Application of Mathematics to monitor the ECG signal", with scikit-learn's
    FastICA.
    """

    name: ClassVar[str] = "ica"
    title: ClassVar[str] = "FastICA"

    contrast: str = choice(
        "log-cosh",
        tuple(_CONTRASTS),
        help="Contrast function; kurtosis is the least robust",
    )
    iterations: int = number(50, 1, 200, log=True, help="Maximum number of iterations")

    @override
    def separate_sources(self, whitened: Floats, grid: Channel, maternal_s: Floats) -> Floats:
        import warnings

        from sklearn.decomposition import FastICA
        from sklearn.exceptions import ConvergenceWarning

        stride = max(int(grid.fs_hz // _FIT_RATE_HZ), -(-whitened.shape[1] // _MAX_FIT_SAMPLES))
        stride = min(stride, max(whitened.shape[1] // 500, 1))
        # Gaussian noise components cannot converge, which is harmless. The warning filter is not
        # restored because that is not thread-safe.
        warnings.filterwarnings("ignore", "FastICA did not converge", ConvergenceWarning)
        model = FastICA(
            whiten=False,
            fun=_CONTRASTS[self.contrast],
            max_iter=self.iterations,
            w_init=np.eye(len(whitened)),
        )
        return model.fit(whitened[:, ::stride].T).components_ @ whitened

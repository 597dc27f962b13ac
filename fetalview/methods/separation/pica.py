"""Periodic component analysis."""

from dataclasses import dataclass
from typing import ClassVar, override

import numpy as np

from fetalview.core import Channel, Floats
from fetalview.methods.detectors.moving_rr import MovingRr
from fetalview.methods.parameters import number
from fetalview.methods.separation.unmixing import Unmixing
from fetalview.methods.shared.clarity import compute_clarity


@dataclass(frozen=True)
class Pica(Unmixing):
    """Unmix the leads by their beat-to-beat periodicity, and keep one component.

    Each sample is paired with the one at the same phase of the next maternal beat. The eigenvectors
    of that lagged covariance sort the whitened leads from most to least maternal. Fetal beats are
    then detected in the clearest component (by `moving-rr`), and the leads are unmixed again by the
    fetal covariance minus the maternal one. Ranking and scaling are those of `ica`.

    After Sameni, Jutten and Shamsollahi, "Multichannel electrocardiogram decomposition using
    periodic component analysis", IEEE Trans Biomed Eng 55(8), 2008.
    """

    name: ClassVar[str] = "pica"
    title: ClassVar[str] = "Periodic component analysis"

    fetal_passes: int = number(
        2, 0, 4, help="Passes that use the fetal rhythm; 0 uses only the maternal rhythm"
    )

    @override
    def separate_sources(self, whitened: Floats, grid: Channel, maternal_s: Floats) -> Floats:
        maternal_covariance = compute_periodic_covariance(
            whitened, (maternal_s - grid.start_s) * grid.fs_hz
        )
        sources = np.linalg.eigh(maternal_covariance)[1].T @ whitened
        for _ in range(self.fetal_passes):
            best_source = max(
                sources,
                key=lambda s: compute_clarity(grid.with_samples(s), maternal_s, ratio_exponent=1),
            )
            fetal_covariance = compute_periodic_covariance(
                whitened, MovingRr().detect_peaks(best_source, grid.fs_hz).astype(float)
            )
            sources = np.linalg.eigh(fetal_covariance - maternal_covariance)[1].T @ whitened
        return sources


def compute_periodic_covariance(rows: Floats, beat_positions: Floats) -> Floats:
    """Return the symmetrised covariance at a lag of one beat; `beat_positions` are in samples."""
    beat_positions = beat_positions[(beat_positions >= 0) & (beat_positions <= rows.shape[1] - 1)]
    if len(beat_positions) < 3:
        return np.zeros((len(rows), len(rows)))
    sample_indices = np.arange(int(np.ceil(beat_positions[0])), int(beat_positions[-2]) + 1)
    next_cycle_indices = np.rint(
        np.interp(sample_indices, beat_positions[:-1], beat_positions[1:])
    ).astype(np.intp)
    covariance = (
        rows[:, sample_indices] @ rows[:, next_cycle_indices].T / max(len(sample_indices), 1)
    )
    return (covariance + covariance.T) / 2

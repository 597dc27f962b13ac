"""Voltage and duration thresholds for EEG pattern classification."""

from dataclasses import dataclass


@dataclass(frozen=True)
class EegLimits:
    """Pattern thresholds, documented in the `eeg-patterns` step. Peak to peak over 2 s.

    Thresholds of continuous patterns lie between the ranges in Abtahi (2011). Interburst thresholds
    are the ACNS neonatal values (Tsuchida et al. 2013, doi:10.1097/WNP.0b013e3182872b24).
    """

    burst_contrast: float = 2.5
    burst_uv: float = 25.0
    isoelectric_uv: float = 5.0
    depression_uv: float = 12.0
    irregular_uv: float = 28.0
    slow_uv: float = 50.0
    slow_share: float = 0.83
    suppression_uv: float = 5.0
    discontinuous_uv: float = 25.0
    alternant_quiet_s: float = 10.0
    shortest_s: float = 12.0
    discharge_uv: float = 20.0
    discharge_s: float = 10.0

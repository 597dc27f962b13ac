"""The signal-averaged ECGs of one heart: by lead set and beat type, with a rater's corrections."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fetalview.annotations.edits.ecg_markers import get_marker_corrections
from fetalview.annotations.marks.layer import RaterLayer
from fetalview.chains.result import Result
from fetalview.core import Channel, Floats, Heart, Progress, Recording, Role, Stretch, no_progress
from fetalview.core.exclusions import Exclusion
from fetalview.core.marks import AFTER_PAUSE, DOUBTFUL, NORMAL
from fetalview.measures.heart.ecg_intervals import (
    INTERVAL_NAMES,
    MARKER_NAMES,
    AveragedEcg,
    IntervalTrend,
    compute_interval_trend,
    split_trend_windows,
)
from fetalview.measures.heart.heart_analysis import HeartAnalysis
from fetalview.measures.heart.signal_average import (
    MIN_BEAT_COUNT,
    CardiacCycles,
    compute_signal_average,
    is_wide_band,
)
from fetalview.measures.heart.t_qrs import TqrsTrend, compute_t_qrs_trend
from fetalview.measures.heart.weighted_leads import select_aligned_leads

# Re-exported types and constants for views, which must not import the measurement functions.
__all__ = [
    "ABDOMINAL_LEADS",
    "DIRECT_LEADS",
    "INTERVAL_NAMES",
    "MARKER_NAMES",
    "AveragedEcg",
    "FetalEcg",
    "IntervalTrend",
    "TqrsTrend",
    "build_average_table",
]

DIRECT_LEADS, ABDOMINAL_LEADS = "direct", "abdominal"
# Label of each lead's fetal ECG in the abdominal chains. Their "Fetal ECG" is a filter output whose
# waveform is not meaningful.
_PER_LEAD_LABEL = "Fetal {}"
_MAX_TREND_GROUP_COUNT = 10


@dataclass(frozen=True, eq=False)
class FetalEcg:
    """Lazily computed ECG averages over `interval`.

    An empty `lead_set` argument selects `reported_lead_set`.
    """

    recording: Recording | None
    result: Result | None
    reading: HeartAnalysis
    interval: Stretch
    exclusions: tuple[Exclusion, ...] = ()
    # The layer whose marker corrections apply.
    layer: RaterLayer | None = None
    # Uncorrected averages by lead set, beat type and window.
    _cache: dict[tuple[str, str, Stretch], AveragedEcg | None] = field(
        default_factory=dict, init=False
    )
    _t_qrs_trends: dict[str, TqrsTrend] = field(default_factory=dict, init=False)

    @property
    def heart(self) -> Heart:
        beats = self.reading.beats
        return beats.heart if beats is not None and beats.heart else Heart.FETAL

    @cached_property
    def lead_sets(self) -> dict[str, list[Channel]]:
        """The wide-band leads by set: recorded from the fetus, or extracted by the chain."""
        if self.recording is None or self.reading.beats is None:
            return {}
        labels = {_PER_LEAD_LABEL.format(c.label) for c in self.recording.with_role(Role.ABDOMINAL)}
        candidates = {
            DIRECT_LEADS: self.recording.with_role(Role.FETAL_ECG) * (self.heart is Heart.FETAL),
            ABDOMINAL_LEADS: [
                c for c in (self.result.channels if self.result else ()) if c.label in labels
            ],
        }
        return {
            name: leads
            for name, channels in candidates.items()
            if (leads := select_aligned_leads(list(filter(is_wide_band, channels))))
        }

    @cached_property
    def beat_counts(self) -> dict[str, int]:
        """The beat count of each type with at least `MIN_BEAT_COUNT` beats, sinus beats first."""
        counts = Counter(self._types[slice(*np.searchsorted(self._cycles.times_s, self.interval))])
        return {
            name: counts[name]
            for name in sorted(counts, key=lambda name: (name != NORMAL, name))
            if counts[name] >= MIN_BEAT_COUNT and name != DOUBTFUL
        }

    @cached_property
    def reported_lead_set(self) -> str:
        """The lead set that a rater corrected, or else the first that has an average."""
        names = sorted(
            self.lead_sets,
            key=lambda name: not get_marker_corrections(self.layer, self.get_average_key(name)),
        )
        usable_names = (name for name in names if self.get_average(name))
        return next(usable_names, names[0] if names else "")

    @cached_property
    def reported(self) -> AveragedEcg | None:
        """The average of the sinus beats, from which the metrics are taken."""
        return self.get_average()

    @property
    def missing_reason(self) -> str:
        """The reason reported when `get_average` returns None."""
        if self.reading.beats is None:
            return "needs beats"
        if not self.lead_sets:
            return "needs a wide-band fetal ECG lead"
        return f"needs {MIN_BEAT_COUNT} sinus beats with valid signal"

    def get_average_key(self, lead_set: str = "", beat_type: str = NORMAL) -> str:
        """Return the key under which the corrections of an average are stored."""
        return f"{self.heart}/{lead_set or self.reported_lead_set}/{beat_type}"

    def get_average(self, lead_set: str = "", beat_type: str = NORMAL) -> AveragedEcg | None:
        if (lead_set := lead_set or self.reported_lead_set) not in self.lead_sets:
            return None
        ecg = self._get_uncorrected(lead_set, beat_type, self.interval)
        key = self.get_average_key(lead_set, beat_type)
        return ecg and replace(ecg, corrections=get_marker_corrections(self.layer, key))

    def compute_trend(
        self, lead_set: str = "", beat_type: str = NORMAL, progress: Progress = no_progress
    ) -> IntervalTrend | None:
        """Return the intervals in consecutive windows; None if there is only one window."""
        overall_ecg = self.get_average(lead_set, beat_type)
        windows = split_trend_windows(self.interval)
        if overall_ecg is None or len(windows) < 2:
            return None

        def get_window_ecg(window: Stretch) -> AveragedEcg | None:
            progress(windows.index(window) / len(windows))
            return self._get_uncorrected(lead_set or self.reported_lead_set, beat_type, window)

        return compute_interval_trend(overall_ecg, windows, get_window_ecg)

    def compute_t_qrs_trend(
        self, lead_set: str = "", progress: Progress = no_progress
    ) -> TqrsTrend | None:
        """Return the T/QRS trend of the sinus beats in the best lead; None without an average."""
        if (ecg := self.get_average(lead_set := lead_set or self.reported_lead_set)) is None:
            return None
        if lead_set not in self._t_qrs_trends:
            cycles = self._cycles.take(self._types == NORMAL).crop(*self.interval)
            lead, maternal_s = self.get_best_lead(ecg, lead_set), self._get_maternal_s(lead_set)
            self._t_qrs_trends[lead_set] = compute_t_qrs_trend(
                lead, cycles, ecg, maternal_s, self._lead_exclusions, progress
            )
        return self._t_qrs_trends[lead_set]

    def get_best_lead(self, ecg: AveragedEcg, lead_set: str) -> Channel:
        """Return the lead of `lead_set` with the highest QRS-to-noise ratio in `ecg`."""
        label = ecg.average.labels[ecg.best_lead_index]
        return next(lead for lead in self.lead_sets[lead_set] if lead.label == label)

    @cached_property
    def _cycles(self) -> CardiacCycles:
        beats, intervals = self.reading.beats, self.reading.intervals
        if not beats or intervals is None:
            return CardiacCycles(*np.empty((3, 0)))
        return CardiacCycles(
            beats.times_s, np.r_[np.nan, intervals.rr_s], np.r_[intervals.rr_s, np.nan]
        )

    @cached_property
    def _types(self) -> NDArray[np.object_]:
        """The type of each beat, with `AFTER_PAUSE` mapped to `NORMAL` (a sinus beat)."""
        types = self.reading.rhythm.types if self.reading.rhythm else np.empty(0, object)
        return np.where(types == AFTER_PAUSE, NORMAL, types)

    @cached_property
    def _lead_exclusions(self) -> tuple[Exclusion, ...]:
        """`exclusions`, plus a copy of each per-channel one for the extracted fetal lead."""
        extracted_exclusions = (
            replace(item, channel=_PER_LEAD_LABEL.format(item.channel))
            for item in self.exclusions
            if item.channel
        )
        return (*self.exclusions, *extracted_exclusions)

    def _get_maternal_s(self, lead_set: str) -> Floats | None:
        beats = self.reading.maternal_beats
        return None if beats is None or lead_set == DIRECT_LEADS else beats.times_s

    def _get_uncorrected(
        self, lead_set: str, beat_type: str, window: Stretch
    ) -> AveragedEcg | None:
        if (key := (lead_set, beat_type, window)) not in self._cache:
            options = {} if window == self.interval else {"max_group_count": _MAX_TREND_GROUP_COUNT}
            average = compute_signal_average(
                self.lead_sets[lead_set],
                self._cycles.take(self._types == beat_type).crop(*window),
                self._get_maternal_s(lead_set),
                self._lead_exclusions,
                **options,
            )
            self._cache[key] = AveragedEcg.from_average(average) if average else None
        return self._cache[key]


def build_average_table(ecg: FetalEcg, lead_set: str) -> tuple[list[str], list[list[object]]]:
    """Return the header and the rows of each beat type's average, in the recorded polarity."""
    header = ["beat_type", "beat_count", "lead", "time_ms", "value", "standard_error"]
    rows: list[list[object]] = []
    for beat_type in ecg.beat_counts:
        if (item := ecg.get_average(lead_set, beat_type)) is None:
            continue
        average, markers = item.average, defaultdict(list)
        for name, time_s in item.markers_s.items():
            markers[round(1000 * time_s)].append(name)
        times_ms = np.rint(1000 * average.times_s).astype(int).tolist()
        values = item.upright_values * item.polarities[:, None]
        prefix = beat_type, average.beat_count
        rows += (
            [*prefix, label, time_ms, value, error, average.unit, " and ".join(markers[time_ms])]
            for label, *curves in zip(average.labels, values, average.standard_error, strict=True)
            for time_ms, value, error in zip(times_ms, *curves, strict=True)
        )
    return [*header, "unit", "marker"], rows

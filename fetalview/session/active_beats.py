"""The active beat source, shared by the chain, heart rate, rate strip and report."""

from collections.abc import Sequence

import numpy as np
from psygnal import Signal

from fetalview.analysis.heart_sources import TWIN_SUFFIX, HeartSource, list_heart_sources
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.references import EMBEDDED_SOURCE, RATER_SOURCE_PREFIX
from fetalview.chains.result import Result
from fetalview.core import Beats, Heart, Stretch
from fetalview.session.blinding import Blinding
from fetalview.session.tuning import Tuning

type BeatsByHeart = dict[Heart, tuple[Beats, tuple[Stretch, ...]]]
"""Each heart's beats, with the excluded intervals that no RR interval may cross."""


class ActiveBeats:
    """The selected beat source.

    By default, metrics use the first source (the reviewed beats, if any) and the chain detects its
    own beats. A rater's or the file's beats, once selected, also replace the chain's detections.
    """

    # Emitted when the selection changes, or the beats or signal loss of a non-chain source.
    changed = Signal()

    def __init__(self, annotated: AnnotatedRecording, blinding: Blinding, tuning: Tuning) -> None:
        self._annotated, self._blinding, self._tuning = annotated, blinding, tuning
        # The tuple is replaced only when its times change.
        self.supplied_beats: tuple[Beats, ...] = ()
        self._key = self._rater_id = ""
        self._loaded_file_beats: Sequence[Beats] = ()
        self._is_correcting = False
        self._sources_cache: tuple[object, list[HeartSource]] = (None, [])
        annotated.marks_changed.connect(self._update_supplied_beats)
        blinding.changed.connect(self._update_supplied_beats)

    @property
    def key(self) -> str:
        """The selected source's key, with its rater's current name; empty if none is selected."""
        if not self._rater_id:
            return self._key
        name = self._annotated.get_rater_name(self._rater_id)
        return "" if name is None else RATER_SOURCE_PREFIX + name + self._key

    def select_source(self, key: str) -> None:
        self._key, self._rater_id = key, ""
        for name in self._annotated.raters:
            if key in (RATER_SOURCE_PREFIX + name, RATER_SOURCE_PREFIX + name + TWIN_SUFFIX):
                self._key = key.removeprefix(RATER_SOURCE_PREFIX + name)
                self._rater_id = self._annotated.get_rater_id(name)
        self._update_supplied_beats()

    def set_correcting(self, is_correcting: bool) -> None:
        """Set `is_correcting`, which gives the current rater's beats priority over the default."""
        if is_correcting != self._is_correcting:
            self._is_correcting = is_correcting
            self._update_supplied_beats()

    def set_file_beats(self, series: Sequence[Beats]) -> None:
        """Store the embedded and sidecar beats, once a worker has read them and inferred hearts."""
        self._loaded_file_beats, self._sources_cache = series, (None, [])
        self._update_supplied_beats()

    def list_sources(self, result: Result | None) -> list[HeartSource]:
        """Return all sources that blinding permits. `result` is the chain's result."""
        blinding, annotated = self._blinding, self._annotated
        cache_key = (
            annotated.recording,
            annotated.document,
            result,
            blinding.to_raters,
            blinding.rater,
        )
        if cache_key != self._sources_cache[0]:
            sources = list_heart_sources(
                blinding.recording, result, blinding.layers, self.file_beats
            )
            self._sources_cache = (cache_key, sources)
        return list(self._sources_cache[1])

    def get_source(self, result: Result | None, follow_tool: bool = True) -> HeartSource | None:
        """Return the active source. A chain whose result is pending has no fallback.

        If `follow_tool` is false, as for a report, the beats being corrected have no priority.
        """
        sources_by_key = {source.key: source for source in self.list_sources(result)}
        rater_key = (
            RATER_SOURCE_PREFIX + self._blinding.rater
            if self._is_correcting and follow_tool
            else ""
        )
        is_pending = result is None and self._tuning.chain is not None
        default_source = None if is_pending else next(iter(sources_by_key.values()), None)
        return sources_by_key.get(self.key) or sources_by_key.get(rater_key) or default_source

    def get_beats_by_heart(self, result: Result | None) -> BeatsByHeart:
        """Return the active source's beats, with those of its twin and the maternal heart."""
        source, gaps = self.get_source(result), self._annotated.recording.gaps
        key = source and source.key.removesuffix(TWIN_SUFFIX)
        fetal_sources = (
            fetal_source
            for fetal_source in self.list_sources(result)
            if fetal_source.key.removesuffix(TWIN_SUFFIX) == key
        )
        series = [
            (fetal_source.fetal, (*gaps, *fetal_source.signal_loss))
            for fetal_source in fetal_sources
        ]
        maternal = source and source.maternal
        if result and not isinstance(maternal, Beats):
            maternal = result.beats.get(Heart.MATERNAL)
        return {
            beats.heart or Heart.FETAL: (beats, signal_loss)
            for beats, signal_loss in (*series, (maternal, gaps))
            if isinstance(beats, Beats)
        }

    @property
    def file_beats(self) -> Sequence[Beats]:
        return () if self._blinding.to_raters else self._loaded_file_beats

    def _update_supplied_beats(self) -> None:
        key, series = self.key, {}
        if key.removesuffix(TWIN_SUFFIX) == EMBEDDED_SOURCE:
            series = {beats.heart: beats for beats in self.file_beats}
        for layer in self._blinding.layers:
            if key in (
                RATER_SOURCE_PREFIX + layer.rater,
                RATER_SOURCE_PREFIX + layer.rater + TWIN_SUFFIX,
            ):
                series = {heart: layer.get_beats(heart) for heart in Heart}
        supplied_beats = tuple(beats for beats in series.values() if len(beats))
        if len(supplied_beats) != len(self.supplied_beats) or not all(
            new_beats.heart is old_beats.heart
            and np.array_equal(new_beats.times_s, old_beats.times_s)
            for new_beats, old_beats in zip(supplied_beats, self.supplied_beats, strict=True)
        ):
            self.supplied_beats = supplied_beats
        self.changed.emit()

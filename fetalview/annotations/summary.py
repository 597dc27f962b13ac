"""Annotation progress of one recording, as shown in a worklist."""

from dataclasses import dataclass

from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits import reviewed_intervals
from fetalview.annotations.edits.consensus import ConsensusStatus, get_consensus_status
from fetalview.annotations.marks.agreement import Agreement, compute_agreements
from fetalview.annotations.marks.document import MARK_TRACKS, TRACKS
from fetalview.annotations.marks.layer import RaterLayer, is_consensus
from fetalview.annotations.marks.review_flags import count_timing_flags
from fetalview.core import Heart, Recording


@dataclass(frozen=True)
class RaterProgress:
    """One rater's progress. The dictionaries hold the tracks marked or reviewed."""

    marks: dict[str, int]
    reviewed: dict[str, float]
    # The number of open timing flags. The field names are the keys of `fetalview marks --json`.
    doubtful: int
    blind_to: list[str]
    began_from: list[str]
    # In Unix seconds.
    last_edit: int

    @classmethod
    def from_layer(cls, layer: RaterLayer, recording: Recording) -> RaterProgress:
        tracks = [
            str(t)
            for t in MARK_TRACKS
            if len(layer.get_table(t)) or layer.get_reviewed_intervals(t)
        ]
        fractions = {
            t: round(reviewed_intervals.compute_reviewed_fraction(layer, t, recording), 9)
            for t in tracks
        }
        unfinished_hearts = (heart for heart in Heart if fractions.get(heart, 1) < 1)
        creation_times = (
            table.rows["made"] for table in map(layer.get_table, TRACKS) if len(table)
        )
        return cls(
            {track: len(layer.get_table(track)) for track in tracks},
            fractions,
            sum(count_timing_flags(layer, heart, recording) for heart in unfinished_hearts),
            layer.blind_to,
            sorted({chain for track in tracks for chain in layer.get_seed_chains(track)}),
            max((int(column.max()) for column in creation_times), default=0),
        )

    @property
    def reviewed_fraction(self) -> float:
        """The minimum reviewed fraction over the tracks whose review has started."""
        return min(filter(None, self.reviewed.values()), default=0.0)

    def get_percent_reviewed(self, track: str | None = None) -> int:
        """Return the percentage reviewed, rounded down so that 100 means complete."""
        return int(100 * (self.reviewed[track] if track else self.reviewed_fraction) + 1e-6)


@dataclass(frozen=True)
class MarksSummary:
    duration_s: float
    raters: dict[str, RaterProgress]
    # Excludes the consensus. Each pair is sorted by name, so that it can be pooled.
    agreements: tuple[Agreement, ...] = ()
    consensus: ConsensusStatus | None = None
    problems: tuple[str, ...] = ()

    @classmethod
    def from_annotated(cls, annotated: AnnotatedRecording) -> MarksSummary:
        recording = annotated.recording
        rater_layers = [
            annotated.get_layer(name) for name in sorted(annotated.raters) if not is_consensus(name)
        ]
        return cls(
            recording.duration_s,
            {
                name: RaterProgress.from_layer(annotated.get_layer(name), recording)
                for name in annotated.raters
            },
            tuple(compute_agreements(rater_layers, recording)),
            get_consensus_status(annotated),
            annotated.store.status.problems,
        )

    @property
    def lowest_f1(self) -> float | None:
        """The minimum F1 over all rater pairs and hearts."""
        return min((a.f1 for a in self.agreements if a.f1 is not None), default=None)

    @property
    def lowest_kappa(self) -> float | None:
        """The minimum kappa over all rater pairs, for beat types or spans."""
        return min((a.kappa for a in self.agreements if a.kappa is not None), default=None)

    def to_blinded(self, rater: str) -> MarksSummary:
        """Return the summary that `rater` may see when blind to other raters."""
        visible_raters = {name: progress for name, progress in self.raters.items() if name == rater}
        return MarksSummary(self.duration_s, visible_raters, problems=self.problems)

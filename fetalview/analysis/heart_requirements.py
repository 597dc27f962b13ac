"""Requirements and notes that the heart and CTG metrics share."""

from fetalview.analysis.heart_scope import HeartScope
from fetalview.analysis.metrics import MetricSpec, Requirement, join_notes
from fetalview.measures.ctg.baseline import BASELINE_WINDOW_S

type HeartMetric = MetricSpec[HeartScope]

# Fractions of the duration or of the RR intervals. No fetal standard defines them.
_LOSS_NOTE_FRACTION = 0.1
_IRREGULAR_NOTE_FRACTION = 0.02
_MAX_IRREGULAR_FRACTION = 0.5
_MAX_LOSS_FRACTION = 0.8


def _get_loss_note(scope: HeartScope) -> str:
    fraction = scope.loss_fraction
    cause = "excluded" if scope.false_signal_s else "lost"
    return f"{100 * fraction:.0f} % {cause}" if fraction > _LOSS_NOTE_FRACTION else ""


def get_variability_note(scope: HeartScope) -> str:
    fraction = scope.irregular_fraction
    note = f"irregular: {100 * fraction:.0f} % excluded"
    return join_notes(note * (fraction > _IRREGULAR_NOTE_FRACTION), _get_loss_note(scope))


def get_ctg_note(scope: HeartScope) -> str:
    is_irregular = scope.irregular_fraction > _MAX_IRREGULAR_FRACTION
    return join_notes("irregular" * is_irregular, _get_loss_note(scope))


def is_short_recording(scope: HeartScope) -> bool:
    return scope.reading.duration_s < BASELINE_WINDOW_S


def require_regular_rhythm(max_irregular_fraction: float) -> Requirement[HeartScope]:
    return Requirement(
        lambda s: (
            s.irregular_fraction <= max_irregular_fraction and s.loss_fraction <= _MAX_LOSS_FRACTION
        ),
        get_variability_note,
    )


SIGNAL = Requirement[HeartScope](lambda s: s.rate.valid_s and len(s.rates_bpm), "no signal")
BEATS = Requirement[HeartScope](lambda s: s.has_beats, "needs beats", is_structural=True)
BASELINE = Requirement[HeartScope](lambda s: len(s.baseline_bpm) or s.events, "needs a baseline")
REGULAR_RHYTHM = require_regular_rhythm(_MAX_IRREGULAR_FRACTION)

"""Small annotated recordings for tests, and seeded random edits of every type."""

import random
from contextlib import suppress

import numpy as np

from fetalview.annotations.edits import beat_edits, raters, reviewed_intervals, span_edits
from fetalview.annotations.edits.editor import Editor
from fetalview.annotations.marks.case import Case, Medication
from fetalview.annotations.marks.document import SPANS
from fetalview.core import Beats, Channel, FetalviewError, Heart, Recording, Role, Span
from fetalview.core.marks import BEAT_TYPES


def make_flat_recording(path=None, duration_s=60, fingerprint="first", gaps=()):
    channels = tuple(Channel.from_samples(name, 1, np.zeros(duration_s)) for name in "AB")
    return Recording(channels, "rec", path, fingerprint, gaps=gaps)


def mark_beats(annotated, rater, times_s, premature_indices=(), chain=None, blind=""):
    """Add reviewed fetal beats for `rater`, labelling those at `premature_indices` premature."""
    editor = Editor(annotated, rater, blinding=blind)
    beat_edits.seed_beats(editor, Beats(times_s), Heart.FETAL, chain)
    ids = editor.layer.get_table(Heart.FETAL).ids[list(premature_indices)]
    beat_edits.set_beat_type(editor, Heart.FETAL, ids, "premature")
    reviewed_intervals.set_reviewed(editor, Heart.FETAL, (0, annotated.recording.duration_s))


def snapshot_content(annotated):
    """Return all stored state, including ids and creation times, for exact comparison."""
    tables = {key: list(table) for key, table in annotated.document.tables.items()}
    return dict(annotated.document.settings), tables


def apply_random_edit(annotated, rng: random.Random):
    """Apply one random edit, which may be a no-op or be rejected."""
    editor = Editor(annotated, rng.choice(annotated.raters or ["Ann"]))
    heart, time_s = rng.choice([Heart.FETAL, Heart.MATERNAL]), rng.randrange(600) / 10
    beat, span = (
        table[rng.randrange(len(table))] if len(table) else None
        for table in (editor.layer.get_table(heart), editor.layer.get_table(SPANS))
    )
    new_span = Span(time_s, rng.choice([0, 2.5]), rng.choice("xy"), rng.choice([None, "A"]), "µ\n")
    name = rng.choice(["Ann", "胎児", editor.rater])
    edits = [
        lambda: beat_edits.add_beat(editor, heart, time_s),
        lambda: beat_edits.seed_beats(
            editor, Beats(time_s + np.arange(5), None, 0.4), heart, "auto"
        ),
        lambda: span_edits.add_span(editor, new_span),
        lambda: span_edits.score_page(editor, (time_s, time_s + 10), "x"),
        lambda: span_edits.reject_suggestions(editor, [new_span], "auto"),
        lambda: reviewed_intervals.set_reviewed(
            editor, heart, (time_s, time_s + 9), rng.random() < 0.7
        ),
        lambda: annotated.set_role("A", rng.choice(list(Role))),
        lambda: annotated.set_case(
            Case(sex=name, labour_medication=(Medication("d", "1", time_s),))
        ),
        lambda: raters.add_rater(annotated, name),
        lambda: rng.choice([raters.remove_rater, lambda s, n: raters.rename_rater(s, n, "Bo")])(
            annotated, name
        ),
        lambda: raters.set_rater_locked(annotated, name, rng.random() < 0.2),
    ]
    if beat:
        edits += [
            lambda: beat_edits.move_beats(editor, heart, beat.id, time_s),
            lambda: beat_edits.delete_beats(editor, heart, [beat.id]),
            lambda: beat_edits.set_beat_type(editor, heart, [beat.id], rng.choice(BEAT_TYPES)),
            lambda: beat_edits.set_heart(editor, heart, [beat.id], Heart.FETAL2),
            lambda: beat_edits.accept_review_flag(editor, heart, beat.time_s),
        ]
    if span:
        edits += [
            lambda: span_edits.update_span(editor, span.id, new_span),
            lambda: span_edits.split_span(editor, span.id, span.time_s + 1),
            lambda: span_edits.merge_spans(editor, [span.id]),
            lambda: span_edits.delete_spans(editor, [span.id]),
        ]
    with suppress(FetalviewError):
        rng.choice(edits)()

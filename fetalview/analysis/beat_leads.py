"""Lead selection for beat verification and rhythm strips."""

from fetalview.analysis.fetal_ecg import DIRECT_LEADS
from fetalview.analysis.heart_scope import HeartScope
from fetalview.chains.result import Result
from fetalview.core import Channel, Heart, Recording, Role
from fetalview.measures.heart.beat_check import BeatVerifier
from fetalview.measures.heart.weighted_leads import select_aligned_leads

_OUTPUT_LABELS = {Heart.FETAL: "Fetal ECG", Heart.FETAL2: "Fetal ECG 2"}


def select_heart_leads(heart: Heart, recording: Recording, result: Result | None) -> list[Channel]:
    """Return raw leads for the maternal heart; for a fetus, direct or maternal-cancelled leads."""
    if heart is Heart.MATERNAL:
        return select_aligned_leads(recording.with_role(Role.THORACIC, Role.ABDOMINAL))
    direct_leads = recording.with_role(Role.FETAL_ECG) if heart is Heart.FETAL else ()
    return select_aligned_leads(direct_leads or _get_cleaned_leads(recording, result))


def select_strip_leads(scope: HeartScope) -> list[Channel]:
    """Return the rhythm-strip leads: the average's best wide-band lead and the chain's output."""
    fetal_ecg, leads = scope.ecg, []
    if ecg := fetal_ecg.reported:
        leads = [fetal_ecg.get_best_lead(ecg, fetal_ecg.reported_lead_set)]
        if fetal_ecg.reported_lead_set == DIRECT_LEADS:
            return leads
    outputs = scope.result.channels if scope.result else ()
    leads += (c for c in outputs if c.label == _OUTPUT_LABELS.get(fetal_ecg.heart))
    if leads or scope.recording is None:
        return leads
    candidates = select_heart_leads(fetal_ecg.heart, scope.recording, scope.result)
    return (candidates or list(scope.recording.with_role(Role.ABDOMINAL)))[:2]


def build_weighted_channel(recording: Recording, result: Result) -> Channel | None:
    """Combine the chain's cleaned abdominal leads, weighted by their time-varying noise."""
    leads = select_aligned_leads(_get_cleaned_leads(recording, result))
    beats = result.beats.get(Heart.FETAL)
    return BeatVerifier(leads).build_weighted_channel(beats.times_s) if leads and beats else None


def _get_cleaned_leads(recording: Recording, result: Result | None) -> list[Channel]:
    labels = {lead.label for lead in recording.with_role(Role.ABDOMINAL)}
    return [lead for lead in (result.channels if result else ()) if lead.label in labels]

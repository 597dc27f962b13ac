from dataclasses import replace

import numpy as np
import pytest

from fetalview.analysis.model import Annotations, analyse_recording
from fetalview.annotations.annotated_recording import AnnotatedRecording
from fetalview.annotations.edits.ecg_markers import set_marker
from fetalview.annotations.edits.editor import Editor
from fetalview.chains.chain_files import load_chain
from fetalview.chains.runner import run_chain
from fetalview.core import Heart, Recording, Role
from fetalview.formats.reading import read_recording
from fetalview.simulate.abdominal import build_abdominal_simulation
from fetalview.simulate.settings import AbdominalSettings


def analyse_heart(recording, result, layers=()):
    return analyse_recording(recording, Annotations(layers), result).heart


def test_abdominal_intervals_and_t_qrs_match_the_noise_free_fetal_ecg():
    simulation = build_abdominal_simulation(AbdominalSettings(noise_uv=1))
    result = run_chain(load_chain("auto"), simulation.recording)
    heart = analyse_heart(simulation.recording, result)
    ecg = heart.scope.ecg.reported
    assert ecg.average.labels == tuple(f"Fetal Abdomen_{n}" for n in (1, 2, 3, 4))
    true_lead = simulation.truth.channel(f"Abdomen_{ecg.best_lead_index + 1}")
    truth = analyse_heart(Recording((replace(true_lead, role=Role.FETAL_ECG),)), result)
    for key, tolerance in (("t_qrs", 0.02), ("pr_ms", 8), ("qrs_ms", 8), ("qt_ms", 15)):
        assert heart.metrics[key].value == pytest.approx(truth.metrics[key].value, abs=tolerance)


def test_corrected_abdominal_average_replaces_the_direct_lead_in_the_metrics():
    recording = build_abdominal_simulation(
        AbdominalSettings(duration_s=30, direct_lead=True)
    ).recording
    result = run_chain(load_chain("auto"), recording)
    assert analyse_heart(recording, result).scope.ecg.reported_lead_set == "direct"
    editor = Editor(AnnotatedRecording(recording), "Ann")
    for name, time_s in (("QRS onset", -0.03), ("QRS offset", 0.045), ("T offset", None)):
        set_marker(editor, "fetal/abdominal/normal", name, time_s)
    values = analyse_heart(recording, result, (editor.layer,)).to_json()
    assert (values["qrs_ms"], values["qtc_ms"], values["t_qrs"]) == (pytest.approx(75), None, None)
    assert "corrected by Ann" in values["notes"]["qrs_ms"]
    assert values["notes"]["qtc_ms"] == "T offset marked as not measurable"


def test_bigeminy_is_averaged_by_beat_type(data):
    recording = read_recording(data / "ninfea" / "9.hea")
    ecg = analyse_heart(recording, run_chain(load_chain("auto"), recording)).scope.ecg
    sinus, premature = (ecg.get_average(beat_type=name).average for name in ecg.beat_counts)
    assert max(sinus.beat_count, premature.beat_count) <= 16
    assert (sinus.previous_rr_s, premature.previous_rr_s) == pytest.approx((0.49, 0.31), abs=0.02)


def test_beats_lie_on_the_upright_r_wave_of_an_rs_complex(data):
    recording = read_recording(data / "adfecgdb" / "r10.edf")
    leads = Recording(tuple(c.between(0, 30) for c in recording.with_role(Role.ABDOMINAL)))
    result = run_chain(load_chain("auto"), leads)
    trace, beats_s = (
        next(c for c in result.channels if c.label == "Fetal ECG"),
        result.beats[Heart.FETAL].times_s,
    )
    labelled_s = recording.beats[0].times_s
    assert np.median(np.abs(beats_s[:, None] - labelled_s).min(axis=1)) < 0.005
    r_uv, s_uv = (
        np.median(np.interp(beats_s + t, trace.times_s(), trace.read())) for t in (0, 0.016)
    )
    assert r_uv > 0 > s_uv

import numpy as np
import pytest

from fetalview.core import FetalviewError, Role
from fetalview.methods.separation.pick_leads import PickLeads
from fetalview.methods.signals import Signals
from fetalview.simulate.abdominal import simulate_abdominal


def make_signals(fetal_lead_index):
    """Return signals with fetal ECG in one abdominal lead and a detached first chest lead."""
    settings = {"duration_s": 15, "seed": 2, "chest_leads": 2}
    channels = list(simulate_abdominal(fetuses=0, **settings).channels)
    channels[fetal_lead_index] = simulate_abdominal(**settings).channels[fetal_lead_index]
    noise = np.random.default_rng(0).normal(0, 2000, channels[4].n_samples)
    channels[4] = channels[4].with_samples(noise)
    return Signals.of(channels)


@pytest.mark.parametrize("fetal_lead_index", range(4))
def test_best_fetal_and_maternal_leads_are_selected(fetal_lead_index):
    signals = make_signals(fetal_lead_index)
    output = PickLeads().apply(signals)
    selected_labels = [channel.label for channel in output.with_role(Role.ABDOMINAL, Role.THORACIC)]
    assert selected_labels == [f"Abdomen_{fetal_lead_index + 1}", "Thorax_2"]
    assert output.figures[f"picked Abdomen_{fetal_lead_index + 1}"] == 1


def test_explicit_leads_override_automatic_selection():
    signals = make_signals(0)
    output = PickLeads(abdominal="Abdomen_3", chest="Thorax_1").apply(signals)
    assert [channel.label for channel in output.with_role(Role.ABDOMINAL, Role.THORACIC)] == [
        "Abdomen_3",
        "Thorax_1",
    ]


def test_lead_with_wrong_role_is_rejected_with_valid_choices():
    with pytest.raises(FetalviewError, match="no abdominal lead 'Thorax_1'; use one of Abdomen_1"):
        PickLeads(abdominal="Thorax_1").apply(make_signals(0))

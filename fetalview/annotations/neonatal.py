"""Distinguishing a neonatal from a fetal recording, for its label set and display names."""

from fetalview.core import Recording, Role
from fetalview.measures.eeg.derivations import parse_scalp_sites


def is_neonatal(recording: Recording) -> bool:
    """Return whether there are several scalp electrode sites and no maternal channel."""
    sites = {
        site
        for channel in recording.with_role(Role.EEG)
        for site in parse_scalp_sites(channel.label)
    }
    return len(sites) > 1 and not recording.with_role(Role.ABDOMINAL, Role.UTERINE)

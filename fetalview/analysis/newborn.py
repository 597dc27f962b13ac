"""Display names for hearts and roles, with neonatal variants."""

from fetalview.annotations.neonatal import is_neonatal
from fetalview.core import Heart, Recording, Role

__all__ = ["format_beats_name", "format_heart_name", "format_role_name", "is_neonatal"]


def format_beats_name(heart: Heart | None, recording: Recording) -> str:
    """Return the beats' display name. A neonate's heart is also stored as `Heart.FETAL`."""
    if heart is None:
        return "Beats"
    return (
        "Heartbeats"
        if heart is Heart.FETAL and is_neonatal(recording)
        else f"{heart.caption} beats"
    )


def format_heart_name(heart: Heart, is_newborn: bool) -> str:
    return "Neonatal" if is_newborn and heart is Heart.FETAL else heart.caption


def format_role_name(role: Role, recording: Recording) -> str:
    return "ECG" if role is Role.FETAL_ECG and is_neonatal(recording) else role.caption

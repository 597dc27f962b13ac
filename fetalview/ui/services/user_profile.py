"""The user's rater name and blinding settings, which persist across recordings."""

import secrets
from dataclasses import dataclass

from PySide6.QtCore import QObject, Signal

from fetalview.session.blinding import Blinding
from fetalview.session.session import Session
from fetalview.ui.settings import load_setting, save_setting


@dataclass(frozen=True)
class UserProfile:
    """Rater name and blinding flags. `name` is empty until the user enters one."""

    name: str = ""
    blind_to_raters: bool = False
    blind_to_chain: bool = False

    @classmethod
    def from_blinding(cls, blinding: Blinding) -> UserProfile:
        name = blinding.user_name if blinding.is_named else ""
        return cls(name, blinding.to_raters, blinding.to_chain)

    def apply_to_blinding(self, blinding: Blinding) -> None:
        """Apply this profile, enabling blinding before the rater changes and disabling it after."""
        blinding.set_blind(
            self.blind_to_raters or blinding.to_raters, self.blind_to_chain or blinding.to_chain
        )
        if self.name:
            blinding.set_rater(self.name)
        blinding.set_blind(self.blind_to_raters, self.blind_to_chain)


class UserSettings(QObject):
    """Per-window user profile. A new window starts with the profile last set in any window."""

    changed = Signal()

    def __init__(self, parent: QObject) -> None:
        super().__init__(parent)
        blind_to_raters = load_setting("marks/blind", False)
        blind_to_chain = load_setting("marks/blind_to_chain", blind_to_raters)
        self.profile = UserProfile(load_setting("marks/rater", ""), blind_to_raters, blind_to_chain)

    def set_profile(self, profile: UserProfile) -> None:
        if profile != self.profile:
            self.profile = profile
            save_setting("marks/rater", profile.name)
            save_setting("marks/blind", profile.blind_to_raters)
            save_setting("marks/blind_to_chain", profile.blind_to_chain)
            self.changed.emit()

    def apply_to_session(self, session: Session) -> None:
        """Apply the profile to `session` and track later changes to it.

        Call before the first paint.
        """
        blinding = session.blinding
        if not self.profile.name:
            save_setting(
                "marks/identity", identity := load_setting("marks/identity", secrets.token_hex(8))
            )
            blinding.set_anonymous_user(identity)
        self.profile.apply_to_blinding(blinding)
        for signal in (blinding.changed, session.annotated.history.changed):
            signal.connect(lambda: self.set_profile(UserProfile.from_blinding(blinding)))

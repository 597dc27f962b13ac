"""Semantic colours, in a light and a dark theme.

The hues follow Okabe and Ito's palette, which colour-blind readers can distinguish.
"""

from dataclasses import dataclass
from functools import cache

from PySide6.QtCore import QObject, Qt, Signal
from PySide6.QtGui import QColor, QPalette
from PySide6.QtWidgets import QApplication

from fetalview.core import Heart


@dataclass(frozen=True)
class Theme:
    name: str
    background: str
    input_background: str
    panel: str
    border: str
    foreground: str
    muted: str
    grid: str
    ecg_grid: str
    accent: str
    fetal: str
    maternal: str
    fetal2: str
    output: str
    removed: str
    # EEG colour for each hemisphere.
    left: str
    right: str
    reference: str
    warning: str
    error: str
    success: str
    signal_loss: str
    uterine: str
    series: tuple[str, ...]

    def get_series_colour(self, index: int) -> str:
        return self.series[index % len(self.series)]

    def get_heart_colour(self, heart: Heart | None) -> str:
        colours = {
            Heart.FETAL: self.fetal,
            Heart.MATERNAL: self.maternal,
            Heart.FETAL2: self.fetal2,
        }
        return colours[heart] if heart else self.reference


LIGHT = Theme(
    name="light",
    background="#ffffff",
    input_background="#ffffff",
    panel="#f2f4f7",
    border="#d2d7de",
    foreground="#1d2530",
    muted="#636e7b",
    grid="#e6e9ee",
    ecg_grid="#eeb4b4",
    accent="#1769aa",
    fetal="#d55e00",
    maternal="#0072b2",
    fetal2="#b5528c",
    output="#00684f",
    left="#1a4fa8",
    right="#b02a30",
    removed="#7d6b91",
    reference="#3c4654",
    warning="#996300",
    error="#b3261e",
    success="#00795a",
    signal_loss="#8a94a0",
    uterine="#6b7a3a",
    series=("#7b3fb3", "#b97f00", "#2b93c9", "#b5528c", "#5d7d17", "#8c564b", "#50596b"),
)
DARK = Theme(
    name="dark",
    background="#14181d",
    input_background="#2c343f",
    panel="#20262e",
    border="#39424e",
    foreground="#d9dfe7",
    muted="#96a1af",
    grid="#262d36",
    ecg_grid="#5a3236",
    accent="#4a9fe0",
    fetal="#ff9147",
    maternal="#56b4e9",
    fetal2="#e292c0",
    output="#56d6ae",
    left="#86b7ff",
    right="#ff9a94",
    removed="#b4a2cc",
    reference="#c2cad5",
    warning="#e6b84d",
    error="#ff8a80",
    success="#4cc9a0",
    signal_loss="#76818f",
    uterine="#b2c278",
    series=("#c49bf0", "#f0e442", "#8fd3f5", "#e292c0", "#a9cf54", "#d6a38f", "#aab4c8"),
)
THEMES = {theme.name: theme for theme in (LIGHT, DARK)}


class _ThemeState(QObject):
    changed = Signal()
    theme = LIGHT


@cache
def get_theme_state() -> _ThemeState:
    """Return the holder of the active theme; its `changed` signal is emitted after a switch."""
    return _ThemeState()


def get_theme() -> Theme:
    return get_theme_state().theme


def set_theme(name: str) -> None:
    get_theme_state().theme = theme = THEMES.get(name, LIGHT)
    scheme = Qt.ColorScheme.Dark if theme is DARK else Qt.ColorScheme.Light
    QApplication.styleHints().setColorScheme(scheme)
    QApplication.setPalette(palette := _build_palette(theme))
    if theme is DARK:
        # Fusion outlines a check box in a darker shade of Window, which is invisible in the dark
        # theme.
        palette.setColor(QPalette.ColorRole.Window, QColor(theme.signal_loss))
        for class_name in ("QCheckBox", "QRadioButton", "QListWidget", "QTreeWidget"):
            QApplication.setPalette(palette, class_name)  # type: ignore[arg-type]
    get_theme_state().changed.emit()


def with_alpha(colour: str, alpha: float) -> QColor:
    qt_colour = QColor(colour)
    qt_colour.setAlphaF(alpha)
    return qt_colour


def _build_palette(theme: Theme) -> QPalette:
    palette = QPalette(QColor(theme.panel), QColor(theme.panel))
    role = QPalette.ColorRole
    colours = {
        theme.foreground: (role.WindowText, role.Text, role.ButtonText, role.ToolTipText),
        theme.background: (role.ToolTipBase, role.HighlightedText),
        theme.panel: (role.AlternateBase,),
        theme.muted: (role.PlaceholderText,),
        theme.border: (role.Mid,),
        theme.accent: (role.Highlight, role.Link, role.Accent),
    }
    for colour, roles in colours.items():
        for colour_role in roles:
            palette.setColor(colour_role, QColor(colour))
    palette.setColor(role.Base, QColor(theme.input_background))
    if theme is DARK:  # Fusion darkens a pressed button, so start lighter.
        palette.setColor(role.Button, QColor(theme.input_background))
    for colour_role in (role.WindowText, role.Text, role.ButtonText):
        palette.setColor(QPalette.ColorGroup.Disabled, colour_role, QColor(theme.signal_loss))
    return palette

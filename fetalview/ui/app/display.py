"""Detection of a usable display. Qt aborts the process without one, so check first."""

import ctypes
import os
import sys

from fetalview.core import FetalviewError

_NO_DISPLAY_HINT = "the command line works without one: see `fetalview --help`"


def has_interactive_display() -> bool:
    """Return whether a display is available and the Qt platform is interactive."""
    try:
        require_display()
    except FetalviewError:
        return False
    return os.environ.get("QT_QPA_PLATFORM") not in ("offscreen", "minimal")


def require_display() -> None:
    platform = os.environ.get("QT_QPA_PLATFORM", "xcb")
    if (
        sys.platform in ("win32", "darwin")
        or platform != "xcb"
        or os.environ.get("WAYLAND_DISPLAY")
    ):
        return
    if not os.environ.get("DISPLAY"):
        raise FetalviewError(f"no display is available for the window; {_NO_DISPLAY_HINT}")
    try:
        xcb = ctypes.CDLL("libxcb.so.1")
        for library in ("libxcb-cursor.so.0", "libxkbcommon-x11.so.0", "libEGL.so.1"):
            ctypes.CDLL(library)
    except OSError as error:
        raise FetalviewError(
            f"Qt needs a system library to open the window ({error}); on Debian or Ubuntu, "
            "`sudo apt-get install libxcb-cursor0 libxkbcommon-x11-0 libegl1` installs it"
        ) from None
    xcb.xcb_connect.restype = ctypes.c_void_p
    # The connection stays open: an X server resets when its last client leaves, and would refuse
    # Qt.
    if xcb.xcb_connection_has_error(ctypes.c_void_p(xcb.xcb_connect(None, None))):
        raise FetalviewError(
            f"the display {os.environ['DISPLAY']} does not respond; {_NO_DISPLAY_HINT}"
        )

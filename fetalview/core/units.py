"""Units. Voltages are microvolts inside the program."""

MICROVOLT = "uV"
UNCALIBRATED = "uncalibrated"


def format_unit(unit: str) -> str:
    """Return the display symbol of `unit`; "a.u." if uncalibrated."""
    return {MICROVOLT: "µV", UNCALIBRATED: "a.u."}.get(unit, unit)

"""Public import path of the `kernel` decorator for steps."""

from fetalview.core.kernel import kernel

__all__ = ["kernel"]

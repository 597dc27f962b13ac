"""The public Python API, built on the same functions as the window and the commands."""

from fetalview.api.chain import Chain
from fetalview.api.measuring import measure
from fetalview.api.reading import read
from fetalview.api.scoring import score, sweep
from fetalview.api.viewing import view

__all__ = ["Chain", "measure", "read", "score", "sweep", "view"]

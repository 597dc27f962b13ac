"""View, clean, annotate and score fetal ECG, CTG, and fetal or neonatal EEG.

`read`, `Chain`, `score`, `measure`, `sweep` and `view` are the public interface.

    result = fetalview.Chain("auto").run("a01.hea")
    result.beats.to_data_frame(), result.plot()
    table = fetalview.score("cohort/", ["auto", "plain"])
"""

from typing import TYPE_CHECKING

from fetalview.import_lock import install_import_lock

if TYPE_CHECKING:
    from fetalview.api import Chain, measure, read, score, sweep, view

    __version__: str

__all__ = ["Chain", "measure", "read", "score", "sweep", "view"]

install_import_lock()


def __getattr__(name: str) -> object:
    # Import lazily, so that the command line can set NumPy's thread count before NumPy loads.
    if name in __all__:
        from fetalview import api

        return getattr(api, name)
    if name == "__version__":
        from fetalview.core.version import VERSION

        return VERSION
    raise AttributeError(f"module 'fetalview' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]

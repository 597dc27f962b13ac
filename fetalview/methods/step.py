"""Abstract base class of all processing steps."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, fields, replace
from typing import ClassVar

from fetalview.core import Role
from fetalview.methods.parameters import Parameter, Value
from fetalview.methods.picture import Picture
from fetalview.methods.signals import Signals


@dataclass(frozen=True)
class Step(ABC):
    """A pure function from signals to signals, with its parameters as declared fields.

    A subclass is a frozen dataclass. The first line of its docstring is its summary in the window;
    the rest describes the method and each departure from its paper. `apply` receives one block at a
    time. It must pass NaN and flat intervals through, since a long recording has blocks of nothing
    else, and raise `FetalviewError` with a remedy where it cannot run.
    """

    name: ClassVar[str]
    title: ClassVar[str]
    # If True, an EDF export notes the ECG removal in the header of each channel that the step
    # changes.
    removes_ecg: ClassVar[bool] = False
    # If True, the step receives `Signals.montage` and, as a chain's last step, all blocks at once.
    # It must read its channels in chunks, and modify none.
    reads_montage: ClassVar[bool] = False

    def __post_init__(self) -> None:
        for parameter in self.parameters():
            object.__setattr__(self, parameter.name, parameter.check(getattr(self, parameter.name)))

    @abstractmethod
    def apply(self, signals: Signals) -> Signals: ...

    def explain(self, signals: Signals) -> tuple[Picture, ...]:
        """Return diagnostic plots of `apply` on the same `signals`. Called only when displayed."""
        return ()

    @property
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        """Role groups: the recording must have, for each group, a channel with one of its roles."""
        return ()

    @property
    def margin_s(self) -> float:
        """Seconds of context that the step needs on each side of an interval to process it
        correctly.
        """
        return 0.0

    @classmethod
    def parameters(cls) -> tuple[Parameter, ...]:
        return tuple(replace(f.metadata["parameter"], name=f.name) for f in fields(cls))

    @classmethod
    def summary(cls) -> str:
        # A dataclass without a docstring gets its signature as `__doc__`.
        text = cls.__doc__ or cls.title
        return (cls.title if text.startswith(f"{cls.__name__}(") else text).strip().splitlines()[0]

    def values(self) -> dict[str, Value]:
        return {f.name: getattr(self, f.name) for f in fields(self)}

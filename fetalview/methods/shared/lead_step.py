"""Base class of steps that process each lead independently."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import override
from weakref import WeakKeyDictionary

from fetalview.core import Channel, Role
from fetalview.methods.parameters import choice
from fetalview.methods.signals import Signals
from fetalview.methods.step import Step

_ROLE_GROUPS = {
    "abdominal+thoracic": (Role.ABDOMINAL, Role.THORACIC),
    "abdominal": (Role.ABDOMINAL,),
    "thoracic": (Role.THORACIC,),
    "fetal-ecg": (Role.FETAL_ECG,),
    "eeg": (Role.EEG,),
    "all": (Role.ABDOMINAL, Role.THORACIC, Role.FETAL_ECG, Role.EEG),
}


@dataclass(frozen=True)
class LeadStep(Step):
    leads: str = choice(
        "abdominal+thoracic", tuple(_ROLE_GROUPS), help="The leads to work on, by role"
    )

    @abstractmethod
    def transform(self, channel: Channel) -> Channel: ...

    @property
    def roles(self) -> tuple[Role, ...]:
        return _ROLE_GROUPS[self.leads]

    @property
    @override
    def needs(self) -> tuple[tuple[Role, ...], ...]:
        return (self.roles,)

    @override
    def apply(self, signals: Signals) -> Signals:
        return signals.with_channels(map(self.transform, signals.with_role(*self.roles)))


def cache_per_channel[S: LeadStep](
    transform: Callable[[S, Channel], Channel],
) -> Callable[[S, Channel], Channel]:
    """Cache the last output per channel, held weakly, for a step that a chain repeats."""
    cache: WeakKeyDictionary[Channel, tuple[S, Channel]] = WeakKeyDictionary()

    @wraps(transform)
    def transform_cached(step: S, channel: Channel) -> Channel:
        entry = cache.get(channel)
        if entry is None or entry[0] != step:
            entry = cache[channel] = (step, transform(step, channel))
        return entry[1]

    return transform_cached

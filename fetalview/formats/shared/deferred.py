"""Lazy loading of marks, so that long files open quickly."""

import threading
from collections.abc import Callable, Iterator, Sequence
from typing import Any, cast, override

from fetalview.core import Beats, Span

type Marks = tuple[tuple[Beats, ...], tuple[Span, ...]]


class _LazyTuple(Sequence[Any]):
    """Proxy for a tuple that is loaded on first access."""

    def __init__(self, loader: Callable[[], tuple[Any, ...]]) -> None:
        self._loader = loader

    @override
    def __len__(self) -> int:
        return len(self._loader())

    @override
    def __getitem__(self, index: Any) -> Any:
        return self._loader()[index]

    @override
    def __iter__(self) -> Iterator[Any]:
        return iter(self._loader())

    def __add__(self, other: Sequence[Any]) -> tuple[Any, ...]:
        return (*self, *other)

    def __radd__(self, other: Sequence[Any]) -> tuple[Any, ...]:
        return (*other, *self)

    @override
    def __eq__(self, other: object) -> bool:
        return self._loader() == other

    @override
    def __hash__(self) -> int:
        return hash(self._loader())

    @override
    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return tuple, (self._loader(),)


def defer_marks(loader: Callable[[], Marks]) -> Marks:
    """Return lazy beats and spans that call `loader` once, on first access from any thread."""
    lock, cache = threading.Lock(), list[Marks]()

    def load_marks() -> Marks:
        with lock:
            if not cache:
                cache.append(loader())
            return cache[0]

    return cast(Marks, (_LazyTuple(lambda: load_marks()[0]), _LazyTuple(lambda: load_marks()[1])))

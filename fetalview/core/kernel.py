"""Sample-by-sample loops, compiled by numba when first called."""

import os
import threading
from collections.abc import Callable
from contextlib import suppress
from typing import Any, cast

from fetalview.core.paths import get_user_directory
from fetalview.setup_time import count_as_setup

_lock = threading.RLock()


def kernel[Function: Callable[..., Any]](function: Function) -> Function:
    """Compile `function` lazily, since importing numba would delay the first page.

    A kernel releases the GIL, so that it cannot block the GUI, and may call other kernels in its
    module. Sums may be reordered for speed; NaN and infinity semantics are preserved.
    """
    return cast(Function, _Kernel(function))


class _Kernel:
    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._compiled: Any = None

    def __call__(self, *arguments: Any) -> Any:
        return self._get_dispatcher()(*arguments)

    @property
    def _numba_type_(self) -> Any:
        return self._get_dispatcher()._numba_type_

    def _get_dispatcher(self) -> Any:
        with _lock:
            if self._compiled is None:
                os.environ.setdefault("NUMBA_CACHE_DIR", str(get_user_directory("cache") / "numba"))
                from numba import njit

                from fetalview.core.kernel_cache import KernelCache

                options: dict[str, Any] = {
                    "nogil": True,
                    "error_model": "numpy",
                    "fastmath": {"reassoc", "contract"},
                }
                # numba's cache would miss an edit to a constant that a user's kernel imports.
                is_built_in = self._function.__module__.startswith("fetalview.")
                self._compiled = njit(**options)(self._function)
                # The dispatcher calls `compile` for each new signature, cached on disk or not.
                self._compiled.compile = count_as_setup()(self._compiled.compile)
                if is_built_in:
                    with suppress(RuntimeError, OSError):  # No writable cache directory.
                        self._compiled._cache = KernelCache(self._function)
            return self._compiled

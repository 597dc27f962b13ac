"""numba's disk cache, with every read or write error treated as a cache miss."""

import logging
import os
from contextlib import suppress
from typing import Any, override

from numba.core.caching import FunctionCache


class KernelCache(FunctionCache):
    @override
    def load_overload(self, sig: Any, target_context: Any) -> Any:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Unpickling a damaged file can raise any exception.
            self._remove_index()
            return None

    @override
    def save_overload(self, sig: Any, data: Any) -> None:
        try:
            super().save_overload(sig, data)
        except Exception:
            # numba writes the index first, so it may now name a data file that holds other code.
            self._remove_index()

    def _remove_index(self) -> None:
        logging.getLogger(__name__).info("discarding %r", self, exc_info=True)
        with suppress(OSError):
            os.unlink(self._cache_file._index_path)

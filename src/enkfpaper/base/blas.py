"""BLAS gets one thread, since its rounding can depend on how many."""

import sys
from functools import lru_cache
from typing import Any

from threadpoolctl import ThreadpoolController


@lru_cache(maxsize=1)
def _libraries(_modules: int) -> list[Any]:
    """Finding them takes milliseconds, and only an import can add one."""
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class one_blas_thread:
    """Like threadpoolctl's `limit`, which costs more than a small cycle."""

    def __enter__(self) -> None:
        self.changed = []
        for library in _libraries(len(sys.modules)):
            if (count := library.get_num_threads()) != 1:
                self.changed.append((library, count))
                library.set_num_threads(1)

    def __exit__(self, *_: object) -> None:
        for library, count in self.changed:
            library.set_num_threads(count)
        for library, _count in self.changed:
            if hasattr(library, "clear_controlling_thread"):  # Or no other thread could set them.
                library.clear_controlling_thread()

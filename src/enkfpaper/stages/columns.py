"""Named arrays that grow along their first axis, a block at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Columns:
    def __init__(self) -> None:
        self.blocks: dict[str, list[NDArray[Any]]] = {}

    def extend(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        for name, block in arrays.items():
            self.blocks.setdefault(name, []).append(block)

    def joined(self, drain: bool = False) -> dict[str, NDArray[Any]]:
        """As new arrays. `drain` gives up each column once it is copied, which saves memory."""
        take = self.blocks.pop if drain else self.blocks.__getitem__
        return {name: np.concatenate(take(name)) for name in list(self.blocks)}

    def mark(self) -> dict[str, int]:
        return {name: len(blocks) for name, blocks in self.blocks.items()}

    def rewind(self, mark: Mapping[str, int]) -> None:
        for name in self.blocks.keys() - mark.keys():
            del self.blocks[name]
        for name, count in mark.items():
            del self.blocks[name][count:]

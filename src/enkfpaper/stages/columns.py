"""Named arrays that grow along their first axis, a block at a time."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray


class Columns:
    def __init__(self) -> None:
        self.blocks: dict[str, list[NDArray[Any]]] = {}
        self.lengths: dict[str, int] = {}

    def extend(self, arrays: Mapping[str, NDArray[Any]]) -> None:
        for name, block in arrays.items():
            self.blocks.setdefault(name, []).append(block)
            self.lengths[name] = self.length(name) + len(block)

    def length(self, name: str) -> int:
        return self.lengths.get(name, 0)

    def joined(self, drain: bool = False) -> dict[str, NDArray[Any]]:
        """As new arrays. `drain` gives up each column once it is copied, which saves memory."""
        take = self.blocks.pop if drain else self.blocks.__getitem__
        return {name: np.concatenate(take(name)) for name in list(self.blocks)}

    def keep_last(self, name: str, count: int) -> None:
        kept = np.concatenate(self.blocks[name])[-count:].copy()
        self.blocks[name], self.lengths[name] = [kept], len(kept)

    def mark(self) -> tuple[dict[str, int], dict[str, int]]:
        return {name: len(blocks) for name, blocks in self.blocks.items()}, dict(self.lengths)

    def rewind(self, mark: tuple[dict[str, int], dict[str, int]]) -> None:
        counts, self.lengths = mark
        for name in self.blocks.keys() - counts.keys():
            del self.blocks[name]
        for name, count in counts.items():
            del self.blocks[name][count:]

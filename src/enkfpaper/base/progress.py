"""The log: warnings, and now and then how far a long loop has come."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

logger = logging.getLogger("enkfpaper")
logger.addHandler(logging.NullHandler())  # Outside the workflow, Python's warnings do the telling.
SECONDS_BETWEEN_REPORTS = 10


class EnkfWarning(UserWarning):
    """A result that may mislead."""


def warn(message: str) -> None:
    logger.warning(message)
    warnings.warn(message, EnkfWarning, stacklevel=2)


class Progress:
    def __init__(self, steps: int, start: int = 0, unit: str = "step") -> None:
        self.steps, self.start, self.unit = steps, start, unit
        self.began = self.reported = time.monotonic()

    def update(self, step: int) -> None:
        now = time.monotonic()
        if now - self.reported >= SECONDS_BETWEEN_REPORTS and step > self.start:
            self.reported = now
            left = (now - self.began) * (self.steps - step) / (step - self.start)
            logger.info("%s %d of %d, about %.0f s to go", self.unit, step, self.steps, left)


@contextmanager
def plain_warnings() -> Iterator[None]:
    """For a terminal: each warning once, as one line."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", EnkfWarning)
        try:
            yield
        finally:
            for message in dict.fromkeys(str(warning.message) for warning in caught):
                print(f"warning: {message}", file=sys.stderr)

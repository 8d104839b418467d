"""Say now and then how far a long loop has come."""

import logging
import time

logger = logging.getLogger("enkfpaper")
SECONDS_BETWEEN_REPORTS = 10


class Progress:
    def __init__(self, steps: int, start: int = 0) -> None:
        self.steps, self.start = steps, start
        self.began = self.reported = time.monotonic()

    def update(self, step: int) -> None:
        now = time.monotonic()
        if now - self.reported >= SECONDS_BETWEEN_REPORTS and step > self.start:
            self.reported = now
            left = (now - self.began) * (self.steps - step) / (step - self.start)
            logger.info("step %d of %d, about %.0f s to go", step, self.steps, left)

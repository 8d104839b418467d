"""Snakemake's `--logger enkfpaper`: progress, errors and the summary.

Its own `--quiet` would also hide a failed rule, and leave the same gaps in the log on disk.
"""

import logging
import sys
import time

from snakemake_interface_logger_plugins.base import LogHandlerBase
from snakemake_interface_logger_plugins.common import LogEvent

ROUTINE_EVENTS = {
    LogEvent.WORKFLOW_STARTED,
    LogEvent.RESOURCES_INFO,
    LogEvent.RUN_INFO,
    LogEvent.JOB_INFO,
    LogEvent.GROUP_INFO,
    LogEvent.JOB_STARTED,
    LogEvent.JOB_FINISHED,
    LogEvent.RULEGRAPH,
}
ROUTINE_TEXTS = ("Select jobs", "Using shell", "Assuming unrestricted", "Removing temporary")
SECONDS_BETWEEN_LINES = 10
OUR_COMMAND = (
    "$ENKFPAPER_LAUNCH"  # It holds all of a job's settings, and says nothing of a failure.
)


class LogHandler(LogHandlerBase):
    writes_to_stream = True
    writes_to_file = has_filter = has_formatter = needs_rulegraph = False

    def __post_init__(self) -> None:
        settings = self.common_settings
        self.shows_all = settings.dryrun or settings.verbose or settings.printshellcmds
        self.reported, self.tenths = time.monotonic(), 0

    def emit(self, record: logging.LogRecord) -> None:
        if not (self.shows_all or self._matters(record)):
            return
        lines = self.format(record).splitlines()
        if not self.shows_all and record.levelno >= logging.ERROR:
            lines = [line for line in lines if OUR_COMMAND not in line]
        if lines not in ([], ["None"]):
            stream = sys.stdout if self.common_settings.stdout else sys.stderr
            print(*lines, sep="\n", file=stream, flush=True)

    def _matters(self, record: logging.LogRecord) -> bool:
        fields = vars(record)
        if fields.get("event") == LogEvent.PROGRESS:
            now, tenths = time.monotonic(), 10 * fields["done"] // max(1, fields["total"])
            if tenths == self.tenths and now - self.reported < SECONDS_BETWEEN_LINES:
                return False
            self.reported, self.tenths = now, tenths
            return True
        is_routine = fields.get("event") in ROUTINE_EVENTS
        return not (is_routine or record.getMessage().startswith(ROUTINE_TEXTS))

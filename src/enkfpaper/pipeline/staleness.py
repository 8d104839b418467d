"""Let the files' own stamps decide what Snakemake reruns, and check them again when it ends.

Snakemake goes by dates and by its records in .snakemake, and has no hook for another test. So this
file, and no other, reaches into its objects. It leaves the user's own rules as they are.
"""

import json
import os
import socket
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

from enkfpaper.base.sources import Sources
from enkfpaper.base.user_code import user_file
from enkfpaper.pipeline.launch import ENVIRONMENT, WORKER
from enkfpaper.pipeline.order import FORCED, Order
from enkfpaper.pipeline.summary import errors_since, summary

# Snakemake does not judge a job by dates or records while one of its inputs has this flag.
UNDATED = "checkpoint_target"


@contextmanager
def _server(functions: set[str]) -> Iterator[None]:
    """Serve jobs by forking, where that is safe. Without a server each job starts afresh."""
    with tempfile.TemporaryDirectory() as folder, ExitStack() as stack:
        if sys.platform == "linux" and functions and not os.environ.get("ENKFPAPER_NO_SERVER"):
            with suppress(OSError), socket.socket(socket.AF_UNIX) as listener:
                listener.bind(f"{folder}/jobs")
                listener.listen(4096)
                command = [*WORKER, "--serve", str(listener.fileno()), *functions]
                options: Any = {"env": os.environ | ENVIRONMENT, "pass_fds": [listener.fileno()]}
                stack.enter_context(subprocess.Popen(command, stdin=subprocess.PIPE, **options))
                os.environ["ENKFPAPER_SERVER"] = f"{folder}/jobs"
        yield


class Oversight:
    def __init__(self, workflow: Any) -> None:
        self.workflow, self.stack = workflow, ExitStack()
        self.orders: dict[Any, Order] = {}  # By Snakemake's job.
        self.stale: set[Any] = set()
        self.reporting = False
        self.build_dag, workflow._build_dag = workflow._build_dag, self._build_dag
        self.execute, workflow.execute = workflow.execute, self._execute
        self.create_report, workflow.create_report = workflow.create_report, self._create_report

    @classmethod
    def install(cls, workflow: Any) -> None:
        """Once, however many modules use the workflow; and not inside a cluster's job."""
        if workflow.is_main_process and not isinstance(workflow.execute.__self__, cls):
            cls(workflow)

    def _build_dag(self) -> None:
        workflow, dag = self.workflow, self.workflow.dag
        update_needrun = dag.update_needrun

        async def by_stamps(**options: Any) -> None:
            undated = [file for job in self._judge() for file in job.input[:1]]
            for file in undated:
                file.flags[UNDATED] = True
            await update_needrun(**options)
            for file in undated:
                file.flags.pop(UNDATED, None)

        dag.update_needrun, asked = by_stamps, set(dag.forcefiles)
        self.build_dag()
        os.environ[FORCED] = " ".join(
            {
                o.function
                for j, o in self.orders.items()
                if j.rule in dag.forcerules or asked & set(j.output)
            }
        )
        if self.reporting:
            self._refuse([self.orders[job] for job in self.stale], "run the workflow first")
        elif workflow.executor_plugin and workflow.local_exec and not workflow.dryrun:
            waiting = {order.function for job, order in self.orders.items() if dag.needrun(job)}
            self.stack.enter_context(_server({name for name in waiting if not user_file(name)}))

    def _judge(self) -> set[Any]:
        """Force the jobs whose outputs are not done, and return the others."""
        for job in self.workflow.dag.jobs:
            if job not in self.orders and "ENKFPAPER_LAUNCH" in (job.rule.shellcmd or ""):
                order = self.orders[job] = Order(**json.loads(job.params.job))
                if not order.is_done():
                    self.stale.add(job)
                    self.workflow.dag.forcefiles.update(job.output)
        return set(self.orders) - self.stale

    def _create_report(self, *arguments: Any, **options: Any) -> None:
        self.reporting, self.orders, self.stale = True, {}, set()
        self.create_report(*arguments, **options)

    def _execute(self, **options: Any) -> None:
        workflow, began = self.workflow, time.time()
        try:
            with self.stack:
                self.execute(**options)
        except Exception:
            logs = [Path(log) for job in self.orders for log in job.log]
            print(*errors_since(began, logs), sep="\n", file=sys.stderr)
            raise
        if workflow.dryrun or workflow.remote_execution_settings.immediate_submit:
            return
        # A queued job reads the config anew, and any file can change during a run.
        jobs, now = set(workflow.dag.jobs), Sources()
        orders = [order for job, order in self.orders.items() if job in jobs]
        checkable = [  # All, unless the user's rule marked an input as temporary.
            order
            for job, order in self.orders.items()
            if job in jobs and all(Path(file).exists() for file in job.input)
        ]
        self._refuse([o for o in checkable if not o.is_done(now, also=False)], "run again")
        if lines := summary(orders):
            print("", *lines, sep="\n", file=sys.stderr)

    @staticmethod
    def _refuse(stale: list[Order], fix: str) -> None:
        if files := sorted(file for order in stale for file in order.outputs):
            more = f" (and {len(files) - 1} more)" * (len(files) > 1)
            sys.exit(
                f"error: {files[0]}{more} was not made from the present settings, code and "
                f"inputs; {fix}"
            )

"""A program for the tests: y' = rain - rate * y, solved exactly, which can be made to misbehave.

Its arguments are: input output start end rate rain fault. It needs only the standard library.
"""

import math
import os
import subprocess
import sys
import time
from pathlib import Path

source, target, start, end, rate, rain, fault = sys.argv[1:]
state = [float(line) for line in Path(source).read_text().split()]
decay, level = math.exp(-float(rate) * (float(end) - float(start))), float(rain) / float(rate)
result = [level + (value - level) * decay for value in state]
assert sorted(path.name for path in Path().iterdir()) == ["input.txt", "program.log"]
if calls := os.environ.get("SIMULATOR_CALLS"):
    with Path(calls).open("a") as file:
        print(start, end, os.getpid(), os.environ.get("SLURM_STEP_ID", ""), file=file)
if state[0] > 100:
    print("the last words")
    if fault == "hang":
        child = subprocess.Popen(["sleep", "600"])
        with Path(calls).open("a") as file:
            print(start, end, child.pid, file=file)
        time.sleep(600)
    if fault in ("exit", "missing"):
        sys.exit(3 * (fault == "exit"))
    if fault == "crash":
        os.kill(os.getpid(), 9)
    result = {"short": [1], "nan": [1, math.nan], "words": ["a", "b"]}.get(fault, result)
Path(target).write_text("".join(f"{value}\n" for value in result))

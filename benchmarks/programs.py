"""A program as the model: the speed-up from workers, and what we add to each call."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

from timing import median_seconds, report

from enkfpaper import OnlineFilter

MEMBERS, SIZE = 16, 100


def forecast(run, workers, steps):
    model = {"name": "command", "run": run, "size": SIZE, "timeout": 60}
    f = OnlineFilter(model=model, filter={"members": MEMBERS}, workers=workers)
    for time in range(1, steps + 1):
        f.predict(time)


def speed_up():
    run = ["sh", "-c", 'sleep 0.5; cp "$0" "$1"', "{input}", "{output}"]
    seconds = median_seconds({n: partial(forecast, run, n, 1) for n in (1, 8)}, rounds=3)
    return {
        "Measure": f"{MEMBERS} members that each sleep for 0.5 s",
        "Result": f"{seconds[1]:.2f} s with one worker and {seconds[8]:.2f} s with 8: "
        f"{seconds[1] / seconds[8]:.1f} times as fast",
    }


def overhead(steps=20):
    with tempfile.TemporaryDirectory() as folder:
        source, target = Path(folder, "input"), Path(folder, "output")
        source.write_text("0.1234567890123456\n" * SIZE)

        def bare():
            for _ in range(MEMBERS * steps):
                subprocess.run(["cp", source, target], check=True)

        ours = partial(forecast, ["cp", "{input}", "{output}"], 1, steps)
        seconds = median_seconds({"bare": bare, "ours": ours}, rounds=5)
    alone, whole = (1e3 * seconds[name] / (MEMBERS * steps) for name in ("bare", "ours"))
    return {
        "Measure": f"One call of `cp` on {SIZE} numbers",
        "Result": f"{whole:.1f} ms, and {alone:.1f} ms alone: we add {whole - alone:.1f} ms",
    }


if __name__ == "__main__":
    report("programs", "A program as the model", [speed_up(), overhead()])

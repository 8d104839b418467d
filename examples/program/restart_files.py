"""The same rod, with restart files that stay ours. After the Snakefile: python restart_files.py"""

import subprocess
from pathlib import Path

import numpy as np

from enkfpaper import OnlineFilter

MEMBERS, SENSORS, NOISE = 20, [1, 5], 0.2
folder, rng = Path("results/restarts"), np.random.default_rng(0)
folder.mkdir(exist_ok=True)
files = [folder / f"member_{k}.txt" for k in range(MEMBERS)]


def simulate(file, start, end, diffusivity):
    subprocess.run(["results/rod", file, file, str(start), str(end), str(diffusivity)], check=True)
    return np.loadtxt(file)


# A member is its nine temperatures, and then the logarithm of its diffusivity.
start = np.column_stack([rng.normal(size=(MEMBERS, 9)), rng.normal(np.log(0.25), 0.7, MEMBERS)])
f = OnlineFilter(
    model=None,
    initial={"members": start},
    observations={"operator": "components", "components": SENSORS, "noise": NOISE},
    filter={"name": "etkf", "multiplicative_inflation": 1.05},
)
np.savetxt(folder / "truth.txt", rng.normal(size=9))

for time in np.arange(0.5, 20.5, 0.5):
    members = f.members.copy()
    for member, file in zip(members, files, strict=True):
        np.savetxt(file, member[:9])  # The analysis goes into the restart file.
        member[:9] = simulate(file, f.time, time, np.exp(member[9]))
    truth = simulate(folder / "truth.txt", f.time, time, 0.1)
    f.predict(time)
    f.members = members
    f.update(truth[SENSORS] + NOISE * rng.normal(size=2))

print(f"The diffusivity is {np.exp(f.mean[9]):.3f}, and the true one 0.1.")

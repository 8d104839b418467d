"""Stands in for a logger: each call adds one more day to lake.csv. The values are made up."""

import datetime
from pathlib import Path

import numpy as np

FILE, FIRST_DAY = Path("lake.csv"), datetime.date(2024, 4, 1)

lines = FILE.read_text().splitlines() if FILE.exists() else ["date,temperature"]
day = len(lines) - 1
rng = np.random.default_rng(day)
temperature = 12 - 6 * np.cos(2 * np.pi * (day + 45) / 365) + 0.3 * rng.standard_normal()
value = "" if rng.random() < 0.1 else f"{temperature:.2f}"  # The sensor fails now and then.
lines.append(f"{FIRST_DAY + datetime.timedelta(day)},{value}")
FILE.write_text("\n".join(lines) + "\n")

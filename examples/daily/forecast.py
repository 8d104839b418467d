# From this folder, once for each day: ../../run python measure.py && ../../run python forecast.py
# It goes on from yesterday's run, takes in the new rows of lake.csv, and forecasts a week.
from pathlib import Path

from enkfpaper import assimilate, plot, to_frame

SAVED = Path("results/latest.nc")


def trend(t, y):
    """The temperature changes at a rate, which itself drifts by the model noise."""
    return [y[1], 0]


start = {"centre": [10, 0], "member_std": [3, 0.2]}
result = assimilate(
    "lake.csv",
    model={"name": trend, "size": 2, "dt": 1, "names": ["temperature", "warming"]},
    model_noise=[0.05, 0.005],
    initial={"resume": SAVED} if SAVED.exists() else start,
    observations={
        "time_column": "date",
        "time_unit": "days",
        "operator": "components",
        "components": [0],
        "noise": 0.3,
    },
    filter={"name": "ekf"},
    horizon=7,
)

SAVED.parent.mkdir(exist_ok=True)
result.to_netcdf(SAVED.with_suffix(".new"))
SAVED.with_suffix(".new").replace(SAVED)  # So that a crash cannot spoil tomorrow's start.
plot(result, "The lake, and the week ahead").savefig("results/forecast.png")
columns = ["temperature", "temperature_predicted_q0.05", "temperature_predicted_q0.95"]
print(to_frame(result)[columns].tail(7).round(1).to_string())

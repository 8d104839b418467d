import itertools

import numpy as np
import pytest
import xarray as xr
from workflows import DATA, ROOT, SMALL

from enkfpaper import twin_experiment
from enkfpaper.config.project import Project
from enkfpaper.config.reading import read_yaml
from enkfpaper.plots.sweep import sweep_figure
from enkfpaper.sweeps import gather, summary

CONTINUOUS = {"observations": {"time": "continuous", "every": 1}, "duration": 20}


def config(schemes, steps):
    sweep = {"base": "mine", "vary": {"filter.scheme": schemes, "model": {"dt": steps}}}
    return SMALL | {"scenarios": {"mine": CONTINUOUS}, "sweeps": {"grid": sweep}}


def test_a_sweep_records_divergence_and_grows_by_its_new_runs_alone(workspace):
    # Euler-Maruyama blows the filter up, and the long step the truth itself.
    workspace.configure(config(["auto", "euler_maruyama"], [0.01, 0.5]))
    workspace.run("results/sweeps/grid.png")
    sweep = xr.load_dataset(workspace / "results/sweeps/grid.nc")
    assert sweep["error"].dims == ("filter.scheme", "model.dt", "seed")
    assert sweep["diverged"].values.ravel().tolist() == [False, True, True, True]
    alone = twin_experiment(**SMALL | CONTINUOUS)["member_relative_error"]
    assert sweep["error"].values[0, 0, 0] == float(alone.sel(time=slice(10, None)).mean())
    assert len(list((workspace / "results/truth").iterdir())) == 2

    workspace.configure(config(["auto", "euler_maruyama", "semi_implicit"], [0.01, 0.5]))
    assert workspace.planned("results/sweeps/grid.nc") == {"sweep_run": 2, "sweep": 1}


def test_another_seed_adds_runs_and_keeps_the_old():
    def runs(seeds):
        sweeps = {"s": {"base": "a", "vary": {"filter.name": ["enkf", "ekf"]}, "seeds": seeds}}
        return Project.resolve(SMALL | {"scenarios": {"a": {}}, "sweeps": sweeps}).sweeps["s"].runs

    assert [run for run in runs(3) if run.seed < 2] == runs(2)


def test_the_shipped_studies_resolve():
    layers = map(read_yaml, [ROOT / "config.yaml", ROOT / "workflow/studies.yaml"])
    sweeps = Project.resolve(*layers).sweeps
    assert len(sweeps) == 6
    assert len(sweeps["seeds"].runs) == 90


@pytest.mark.parametrize("plot", ["lines", "heat_map"])
@pytest.mark.parametrize("values", [[0, 1e-3, 1], [8, 64, 512], ["a", "$b", None]])
def test_divergence_is_drawn_and_counted(plot, values):
    axes = {"scenario": ["free_run", "mine"], "x": values, "y": [1, 2], "seed": [0, 1]}
    finished, lost = (
        xr.load_dataset(DATA / "format_1/scores.nc"),
        xr.Dataset(attrs={"diverged_at": 1}),
    )
    sweep = gather(axes, itertools.chain([lost] * 3, [finished] * 21))
    assert [row[-2:] for row in summary(sweep).rows[:3]] == [
        [2, "0 of 2"],
        [1, "1 of 2"],
        [0, "2 of 2"],
    ]
    assert np.isnan(sweep["error"]).sum() == 3
    figure = sweep_figure("title", sweep, plot)
    figure.draw_without_rendering()
    assert any(
        "diverged" in text.get_text() for text in figure.findobj(lambda a: hasattr(a, "get_text"))
    )

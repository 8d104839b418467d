"""One folder of results: the files that a resolved config asks for, and their names."""

from collections.abc import Callable
from dataclasses import dataclass

from enkfpaper.claims.paper import FIGURES, FREE_RUN
from enkfpaper.config.project import Project
from enkfpaper.config.scenario import Scenario
from enkfpaper.models.navier_stokes import NavierStokes
from enkfpaper.pipeline.fingerprint import digest


# Shared files are named by their settings, so equal settings meet in one file.
def truth_name(scenario: Scenario) -> str:
    return f"{type(scenario.model).__name__.lower()}_{digest(scenario.truth_settings())}"


def observations_name(scenario: Scenario) -> str:
    block = scenario.observations
    return f"{block.time}_{block.operator}_{digest(scenario.observation_settings())}"


def sweep_run_name(scenario: Scenario) -> str:
    return digest(scenario.settings())


@dataclass
class Folder:
    path: str  # Ends in a slash.
    project: Project

    def __post_init__(self) -> None:
        self._shared: dict[Callable[[Scenario], str], dict[str, Scenario]] = {}

    def scenario_for(self, naming: Callable[[Scenario], str], name: str) -> Scenario:
        """Some scenario whose shared file has this name."""
        if name not in self._shared.get(naming, {}):
            swept = [run for sweep in self.project.sweeps.values() for run in sweep.runs]
            self._shared[naming] = {
                naming(s): s for s in (*self.project.scenarios.values(), *swept)
            }
        return self._shared[naming][name]

    def truth(self, scenario: Scenario) -> list[str]:
        return [f"{self.path}truth/{truth_name(scenario)}.nc"] if scenario.has_truth else []

    def observations(self, scenario: Scenario) -> str:
        return f"{self.path}observations/{observations_name(scenario)}.nc"

    def each(self, subfolder: str, names: list[str], suffix: str = "nc") -> list[str]:
        return [f"{self.path}{subfolder}/{name}.{suffix}" for name in names]

    def sweep_runs(self, name: str) -> list[str]:
        return self.each("sweep_runs", list(map(sweep_run_name, self.project.sweeps[name].runs)))

    def title(self, name: str) -> str:
        if name not in FIGURES:
            return self.project.titles.get(name, name)
        observations = self.project.scenarios[name].observations
        usual = "Free run" if observations.operator == "none" else f"{observations.time} time"
        return f"Figure {FIGURES[name].number}. {self.project.titles.get(name, usual.capitalize())}"

    def reference(self, scenario: Scenario) -> list[str]:
        """The free run, if any, that a scenario's figure is drawn against."""
        if scenario.observations.operator == "none" or not scenario.has_truth:
            return []
        free = [
            name
            for name, other in self.project.scenarios.items()
            if other.observations.operator == "none" and truth_name(other) == truth_name(scenario)
        ]
        return [FREE_RUN] if FREE_RUN in free else free[:1]

    @property
    def scenarios(self) -> list[str]:
        return list(self.project.scenarios)

    @property
    def checks(self) -> list[str]:
        return self.project.theory.checks if self.project.theory else []

    @property
    def in_overview(self) -> list[str]:
        """The paper's scenarios or, with none of them on, the user's."""
        scored = [name for name in self.scenarios if self.project.scenarios[name].has_truth]
        return [name for name in FIGURES if name in scored] or scored

    @property
    def in_vorticity(self) -> list[str]:
        """One scenario at most. Figure 4 shows most: the flow is recovered from a few modes."""
        flows = [
            name
            for name in self.in_overview
            if isinstance(self.project.scenarios[name].model, NavierStokes)
        ]
        return ["discrete_low_inflated"] if "discrete_low_inflated" in flows else flows[:1]

    def figure_files(self) -> list[str]:
        summaries = ["overview"] * bool(self.in_overview) + ["vorticity"] * len(self.in_vorticity)
        return self._pictures("figures", self.scenarios + summaries)

    def theory_files(self) -> list[str]:
        return self._pictures("theory", self.checks)

    def sweep_files(self) -> list[str]:
        names = list(self.project.sweeps)
        return self._pictures("sweeps", names) + self.each("sweeps", names, "md")

    def all_files(self) -> list[str]:
        pages = [f"{self.path}claims.{suffix}" for suffix in ("json", "md", "html")]
        figures = self.figure_files() + self._pictures("diagnostics", self.scenarios)
        return pages + figures + self.theory_files() + self.sweep_files() + self.data_files()

    def data_files(self) -> list[str]:
        """The netCDF files, in an order that depends on the config alone."""
        scenarios = self.project.scenarios.values()
        shared = [file for s in scenarios for file in (*self.truth(s), self.observations(s))]
        own = self.each("runs", self.scenarios) + self.each("scores", self.scenarios)
        others = self.each("theory", self.checks) + self.each("sweeps", list(self.project.sweeps))
        return [*dict.fromkeys(shared), *own, *others]

    def _pictures(self, subfolder: str, names: list[str]) -> list[str]:
        return self.each(subfolder, names, "png") + self.each(subfolder, names, "pdf")

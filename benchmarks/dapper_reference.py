"""DAPPER's side of the benchmarks. As a script, it prints the references of `validation`.

Give it the names of some rows, or none for all.
"""

import sys
from importlib import import_module

import numpy as np

from enkfpaper.studies.validation import median_with_error

SEEDS = 24


def dapper_rmse(setting, method, seed, **options):
    """From simulating the truth to the time-mean RMSE. `setting` names or makes the experiment."""
    import dapper.da_methods
    import dapper.tools.progressbar

    dapper.tools.progressbar.disable_progbar = True
    experiment = setting() if callable(setting) else import_module(f"dapper.mods.{setting}").HMM
    dapper.set_seed(seed)
    if method == "Var3D":  # It would take B from the truth, which our filters never see.
        options["B"] = free_covariance(experiment)
    run = getattr(dapper.da_methods, method)(**options)
    run.assimilate(experiment, *experiment.simulate(), liveplots=False)
    run.stats.average_in_time()
    return run.avrgs.err.rms.a.val


def free_covariance(experiment):
    states = [experiment.X0.sample(1)[0]]
    for _ in range(11_000):
        states.append(experiment.Dyn(states[-1], 0, experiment.tseq.dt))
    return np.cov(np.transpose(states[1005::5]))


LORENZ96, LORENZ63 = "Lorenz96.sakov2008", "Lorenz63.sakov2012"


def seldom_observed():
    import dapper.mods

    experiment = import_module(f"dapper.mods.{LORENZ96}").HMM.copy()
    experiment.tseq = dapper.mods.Chronology(0.05, dko=12, Ko=400, BurnIn=20)
    return experiment


def kuramoto_sivashinsky():
    """A twentieth of DAPPER's own length, and with a local analysis for each point."""
    import dapper.mods
    from dapper.tools.localization import nd_Id_localization

    own = import_module("dapper.mods.KS.bocquet2019")
    observations = own.Obs | {"localizer": nd_Id_localization((own.Nx,), (1,))}
    times = dapper.mods.Chronology(0.5, dko=2, Ko=1000, BurnIn=200)
    return dapper.mods.HiddenMarkovModel(own.Dyn, observations, times, own.X0)


ROTATED = {"upd_a": "Sqrt", "rot": True}
ROWS = {
    "lorenz96_enkf": (LORENZ96, "EnKF", {"upd_a": "PertObs", "N": 40, "infl": 1.06}),
    "lorenz96_denkf": (LORENZ96, "EnKF", {"upd_a": "DEnKF", "N": 40, "infl": 1.01}),
    "lorenz96_etkf": (LORENZ96, "EnKF", {"upd_a": "Sqrt", "N": 40, "infl": 1.02}),
    "lorenz96_3dvar": (LORENZ96, "Var3D", {"xB": 0.02}),
    "lorenz63_enkf_100": (LORENZ63, "EnKF", {"upd_a": "PertObs", "N": 100, "infl": 1.01}),
    "lorenz63_etkf": (LORENZ63, "EnKF", ROTATED | {"N": 10, "infl": 1.02}),
    "lorenz63_enkf_n": (LORENZ63, "EnKF_N", {"N": 10, "rot": True}),
    "lorenz63_ienks": (LORENZ63, "iEnKS", ROTATED | {"N": 10, "infl": 1.02}),
    "lorenz63_particle_100": (LORENZ63, "PartFilt", {"N": 100, "reg": 2.4, "NER": 0.3}),
    "lorenz63_particle_800": (LORENZ63, "PartFilt", {"N": 800, "reg": 0.9, "NER": 0.2}),
    "lorenz96_enkf_n": (LORENZ96, "EnKF_N", {"N": 24, "rot": True}),
    "lorenz96_enkf_n_confident": (LORENZ96, "EnKF_N", {"N": 24, "rot": True, "xN": 2.0}),
    "lorenz96_ienks": (seldom_observed, "iEnKS", ROTATED | {"N": 25, "infl": 1.2}),
    "ks_etkf": (kuramoto_sivashinsky, "EnKF", ROTATED | {"N": 20, "infl": 1.03}),
    "ks_letkf": (
        kuramoto_sivashinsky,
        "LETKF",
        {"N": 6, "loc_rad": 25 / 1.82, "infl": 1.06, "rot": True},
    ),
}
FEWER_SEEDS = dict.fromkeys(["lorenz96_ienks", "ks_etkf", "ks_letkf"], 12)

if __name__ == "__main__":
    for name in sys.argv[1:] or ROWS:
        (setting, method, options), seeds = ROWS[name], FEWER_SEEDS.get(name, SEEDS)
        errors = [dapper_rmse(setting, method, seed + 1, **options) for seed in range(seeds)]
        error = np.std(errors, ddof=1) / seeds**0.5
        print(f"{name}: {np.mean(errors):.4f} ± {error:.4f} over {seeds} seeds")
        print("    median {:.4f} ± {:.4f}".format(*median_with_error(errors)), flush=True)

"""Run DAPPER's perturbed-observation EnKF on one of its own settings."""

from importlib import import_module


def dapper_rmse(setting, members, inflation, seed):
    """From simulating the truth to the time-mean RMSE. `setting` is a module of dapper.mods."""
    import dapper.tools.progressbar
    from dapper.da_methods import EnKF

    dapper.tools.progressbar.disable_progbar = True
    experiment = import_module(f"dapper.mods.{setting}").HMM
    dapper.set_seed(seed)
    method = EnKF("PertObs", N=members, infl=inflation)
    method.assimilate(experiment, *experiment.simulate(), liveplots=False)
    method.stats.average_in_time()
    return method.avrgs.err.rms.a.val

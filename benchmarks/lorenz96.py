"""The Lorenz '96 benchmark, from truth to RMSE, beside DAPPER (if installed).

Ours records the mean, spread and innovations at every analysis, and scores the errors. DAPPER
also keeps its default statistics there, which include rank histograms and higher moments.
"""

from importlib.util import find_spec

from timing import median_seconds, one_core, print_table

from enkfpaper import twin_experiment
from enkfpaper.validation import BENCHMARKS, rmse_after

BENCHMARK = BENCHMARKS["lorenz96_enkf"]


def ours(ensemble_mb):
    result = twin_experiment(**BENCHMARK.settings, record={"ensemble_mb": ensemble_mb})
    return rmse_after(result, BENCHMARK.burn_in)


def dapper():
    import dapper.tools.progressbar
    from dapper.da_methods import EnKF
    from dapper.mods.Lorenz96.sakov2008 import HMM

    dapper.tools.progressbar.disable_progbar = True
    dapper.set_seed(3000)
    method = EnKF("PertObs", N=40, infl=1.06)
    method.assimilate(HMM, *HMM.simulate(), liveplots=False)
    method.stats.average_in_time()
    return method.avrgs.err.rms.a.val


if __name__ == "__main__":
    calls = {"ours": lambda: ours(0), "ours, with ranks and CRPS": lambda: ours(100)}
    if find_spec("dapper"):
        calls["DAPPER"] = dapper
    else:
        print('For the peer: pip install -e ".[dapper]"\n')
    with one_core():
        seconds = median_seconds(calls, rounds=7)
    rows = [
        {"": name, "RMSE": f"{call():.3f}", "seconds": f"{seconds[name]:.3f}"}
        | ({"DAPPER / this": seconds["DAPPER"] / seconds[name]} if "DAPPER" in calls else {})
        for name, call in calls.items()
    ]
    print_table("1001 analyses with 40 members, on one core", rows)

"""The two engines beside exponax (if installed), and how they scale: members, grid, threads."""

from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from importlib.util import find_spec

import numpy as np
from timing import median_seconds, one_core, report

from enkfpaper import NavierStokes

STEPS = 20  # One forecast of the discrete experiments.


def ensemble(model, members):
    noise = np.random.default_rng(0).standard_normal((members, model.dimension))
    return 0.1 * noise / model.wavenumbers()


def exponax_call(model, states):
    """The same steps in exponax, on the padded grid, staying in Fourier space throughout."""
    import jax

    jax.config.update("jax_enable_x64", True)
    import exponax as ex

    n, half = 3 * model.grid // 2, model.grid // 2

    def spectra(states):
        # Its vorticity has the opposite sign.
        small = np.fft.rfft2(-model.to_vorticity(states), norm="forward") * n**2
        padded = np.zeros((len(states), 1, n, n // 2 + 1), dtype=complex)
        rows = np.arange(1 - half, half)
        padded[:, 0, rows, :half] = small[:, rows, :half]
        return padded

    forcing = spectra(model.tendency(np.zeros((1, model.dimension))))[0]

    class Forced(ex.nonlin_fun.VorticityConvection2d):
        def __call__(self, vorticity):
            return super().__call__(vorticity) + forcing

    class Stepper(ex.BaseStepper):
        def _build_linear_operator(self, derivative):
            return model.viscosity * ex.spectral.build_laplace_operator(derivative)

        def _build_nonlinear_fun(self, derivative):
            return Forced(2, n, derivative_operator=derivative, dealiasing_fraction=2 / 3)

    stepper = Stepper(2, 2.0, n, model.dt, num_channels=1, order=4)
    forecast, start = ex.repeat(stepper.step_fourier, STEPS), jax.device_put(spectra(states))
    # Small batches stay in cache, so give it the choice.
    calls = {
        size: partial(jax.jit(partial(jax.lax.map, forecast, batch_size=size)), start)
        for size in {1, 8, len(states)}
    }
    calls = {size: lambda call=call: call().block_until_ready() for size, call in calls.items()}
    seconds = median_seconds(calls, rounds=1)
    fastest = calls[min(seconds, key=seconds.get)]
    ours = spectra(model.advance(states, STEPS))
    difference = np.linalg.norm(fastest() - ours) / np.linalg.norm(ours)
    assert difference < 1e-10, f"exponax computes another step: {difference:.1e}"
    return fastest


def compare(grid, members, with_peer):
    models = {engine: NavierStokes(grid=grid, engine=engine) for engine in ("compiled", "fftw")}
    states = ensemble(models["fftw"], members)
    calls = {engine: partial(model.advance, states, STEPS) for engine, model in models.items()}
    if with_peer:
        calls["exponax"] = exponax_call(models["fftw"], states)
    seconds = median_seconds(calls, rounds=max(3, 400 // members))
    row = {"Grid": grid, "Members": members}
    row |= {name: 1e6 * time / (members * STEPS) for name, time in seconds.items()}
    return row | {f"{name} / compiled": row[name] / row["compiled"] for name in list(calls)[1:]}


@cache
def paper_ensemble(members):
    return (model := NavierStokes()), ensemble(model, members)


def advance(members, steps, threads=1):
    model, states = paper_ensemble(members)
    model.advance(states, steps, threads)


def compare_threads(steps, processes):
    """Two processes that share nothing show what this machine's second core can give."""
    calls = {
        "One": partial(advance, 1024, steps),
        "Two threads": partial(advance, 1024, steps, threads=2),
        "Two processes": lambda: list(processes.map(advance, [512] * 2, [steps] * 2)),
    }
    seconds = median_seconds(calls, rounds=900 // (steps + 4))
    ratios = {name: f"{seconds['One'] / seconds[name]:.2f}" for name in list(calls)[1:]}
    return {"Steps per call": steps} | ratios


if __name__ == "__main__":
    with ProcessPoolExecutor(2) as pool:
        rows = [compare_threads(steps, pool) for steps in (STEPS, 1)]
    report("threads", "Speed-up on two cores, at 1024 members", rows)

    peer = find_spec("exponax") is not None
    if not peer:
        print('For the peer: pip install -e ".[exponax]"\n')
    with one_core():
        cases = [(32, 8), (32, 32), (32, 128), (32, 1024), (16, 32), (64, 32)]
        rows = [compare(grid, members, peer) for grid, members in cases]
        report("stepping", "Microseconds per member and step, on one core", rows)

"""The iterations of a calibration, and the dataset of its result."""

import math
from collections import Counter
from collections.abc import Sequence

import numpy as np
import xarray as xr

from enkfpaper.base.arrays import Array, stream
from enkfpaper.base.blas import one_blas_thread
from enkfpaper.base.progress import Progress, warn
from enkfpaper.config.blocks import Run
from enkfpaper.filters.esmda import MultipleAssimilation, iterate
from enkfpaper.filters.redrawing import FAILED, Redraw, failures_in_words, report
from enkfpaper.models.each_member import Failures
from enkfpaper.stages.calibration.measurements import Measurements
from enkfpaper.stages.calibration.predictions import Predictions
from enkfpaper.stages.calibration.priors import Parameter
from enkfpaper.stages.layout import variable
from enkfpaper.stages.symptoms import warn_of_misfit


def _values(parameters: Sequence[Parameter], variables: Array) -> Array:
    return np.hstack([parameter.values(variables) for parameter in parameters])


def fit(
    predict: Predictions, measurements: Measurements, settings: MultipleAssimilation, run: Run
) -> xr.Dataset:
    parameters, count, iterations = predict.parameters, settings.members, settings.iterations
    size, rng = parameters[-1].columns.stop, stream(run.seed, "perturbations")
    spares, counts = stream(run.seed, "failed members"), Counter[str]()
    variables: Array = stream(run.seed, "initial ensemble").standard_normal((count, size))
    prior, misfits = _values(parameters, variables), []
    with Progress(iterations + 1, unit="pass") as progress:
        for done in range(iterations + 1):
            failures = Failures(run.max_failed, count)
            predictions = predict(_values(parameters, variables), failures)
            if failures.errors:
                report(failures, counts)
                redraw = Redraw(failures, spares)
                variables, predictions = redraw(variables), redraw(predictions)
            residuals = measurements.residuals(predictions)
            misfits.append(math.sqrt(np.square(residuals).mean()))
            if done < iterations:
                with one_blas_thread():
                    variables = iterate(settings, done, variables, residuals, rng).members
            progress.update(done + 1)
    warn_of_misfit(misfits[-1], residuals.shape[1])
    if counts[FAILED]:
        warn(failures_in_words(counts[FAILED]))
    values = _values(parameters, variables)
    described = {
        "parameter_mean": ("parameter", values.mean(axis=0), "the estimate"),
        "parameter_spread": ("parameter", values.std(axis=0, ddof=1), "its standard deviation"),
        "parameter_members": ("member parameter", values, "after the last iteration"),
        "prior_members": ("member parameter", prior, "as they were drawn"),
        "predicted_members": ("member observed", predictions, "what the final members predict"),
        "measured": ("observed", measurements.values, "the values that were fitted"),
        "misfit": ("iteration", np.array(misfits), "the members' RMS residual over the noise"),
    }
    coordinates = {
        "parameter": [label for parameter in parameters for label in parameter.labels()],
        "member": np.arange(1, count + 1),
        "iteration": np.arange(iterations + 1),
    }
    arrays = {name: variable(*parts) for name, parts in described.items()}
    return xr.Dataset(arrays, coordinates, {FAILED: counts[FAILED]})

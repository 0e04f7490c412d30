"""Simulating a new unit in FMPy, to compare it with `predict`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array, describe
from sklrom._core.optional import require
from sklrom.export._check import Comparison
from sklrom.export._fmu._variables import Variables
from sklrom.operators._stepper import SPLINE_REACH

_TOLERANCE = 1e-6
# A trial has this many steps in which the inputs change, and as many odd ones with them held.
_N_STEPS, _ODD_STEP = 32, 0.77
# How much of their ranges the inputs sweep, in each trial. A model may diverge in the rougher ones.
_AMPLITUDES = (0.9, 0.6, 0.3, 0.1, 0.0)


def _simulate(folder: Path, variables: Variables, times: Array, given: Array) -> Array:
    """Give the outputs at `times`, each with its row of parameters and inputs; NaN on failure."""
    fmpy, fmi = require("fmpy", "export"), require("fmpy.fmi2", "export")
    description = fmpy.read_model_description(folder, validate=False)
    unit = fmi.FMU2Slave(
        guid=description.guid,
        unzipDirectory=str(folder),
        modelIdentifier=description.coSimulation.modelIdentifier,
    )
    callbacks = fmi.fmi2CallbackFunctions()
    callbacks.allocateMemory = fmi.fmi2CallbackAllocateMemoryTYPE(fmpy.calloc)
    callbacks.freeMemory = fmi.fmi2CallbackFreeMemoryTYPE(fmpy.free)
    references, first, end = range(len(variables.names)), len(variables.parameters), given.shape[1]
    results = np.full((len(times), len(variables.outputs)), np.nan)
    unit.instantiate(callbacks=callbacks)
    try:
        unit.setupExperiment(startTime=times[0])
        unit.setReal(references[:end], given[0])
        unit.enterInitializationMode()
        unit.exitInitializationMode()
        for row, time in enumerate(times):
            if row:
                unit.doStep(times[row - 1], time - times[row - 1])
            unit.setReal(references[first:end], given[row, first:])
            results[row] = unit.getReal(references[end:])
    except require("fmpy.fmi1", "export").FMICallException:
        pass
    finally:
        unit.freeInstance()
    return results


def compare(
    folder: Path,
    variables: Variables,
    predict: Callable[[Array], tuple[Array, Array]],
    runs: Array,
    clock: tuple[float, float],
) -> None:
    """Refuse a unit that differs from `predict`, which gives outputs and bounds on their rounding.

    `runs` are the training parameters, and `clock` is the first time and the step.
    """
    generator, (low, high) = np.random.default_rng(0), variables.ranges[:, runs.shape[1] :]
    odd = _N_STEPS + _ODD_STEP * np.arange(1, _N_STEPS)
    # `predict` also gets every whole step, up to where its spline no longer feels the end.
    steps = np.r_[np.arange(_N_STEPS + 1), odd, np.arange(_N_STEPS + 1, odd[-1] + SPLINE_REACH + 2)]
    times, count = clock[0] + clock[1] * steps, _N_STEPS + 1 + len(odd)
    comparison, places, failure = Comparison(), [], None
    for amplitude in _AMPLITUDES:
        pair = runs[generator.integers(len(runs), size=2)]
        point = pair[0] + generator.random() * (pair[1] - pair[0])
        waves = np.sin(
            np.minimum(steps, _N_STEPS)[:, None] * generator.uniform(0.1, 0.6, len(low)) + 1
        )
        inputs = (low + high + amplitude * waves * (high - low)) / 2
        rows = np.column_stack([times, np.tile(point, (len(times), 1)), inputs])
        try:
            expected, rounding = (part[:count, :, None] for part in predict(rows))
        except OverflowError as error:
            failure = error
            continue
        found = _simulate(folder, variables, times[:count], rows[:count, 1:])
        comparison.add(expected, found[:, :, None], rounding)
        places += list(rows[:count])
    if not places:
        raise OverflowError(f"The model diverges in every trial, so it was not exported. {failure}")
    differences: Any = comparison.differences(len(places), _TOLERANCE)
    if not differences.max() <= _TOLERANCE:
        raise ValueError(
            f"The unit differs from predict by {differences.max():.2g} of an output's range at "
            f"the row {describe(places[differences.argmax()])}, and {_TOLERANCE:g} is allowed, so "
            "no file was written. A step may be a subclass that predicts in its own way, or the "
            "model may amplify rounding: fit it with a higher alpha."
        )

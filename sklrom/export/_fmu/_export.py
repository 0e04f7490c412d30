"""Export of a model that steps through time as a unit for co-simulation."""

import re
import tempfile
import warnings
import zipfile
from pathlib import Path
from typing import Any

import numpy as np

from sklrom._core.coordinates import Array
from sklrom._core.memory import row_batches
from sklrom._core.optional import require
from sklrom.export._check import check_path, noting_warnings, replacing, rounding_of
from sklrom.export._fmu._files import compile_binary, find_compiler, model_source, write_sources
from sklrom.export._fmu._trial import compare
from sklrom.export._fmu._variables import Variables, output_weights
from sklrom.export._parts import Parts, decode
from sklrom.interpolation._export._formula import Formula
from sklrom.operators._regressor import simulator_of
from sklrom.operators._simulator import Simulator
from sklrom.operators._starts import check_initial
from sklrom.operators._stepper import Stepper
from sklrom.pipeline import ROMPipeline
from sklrom.pipeline._fitted import FittedModel
from sklrom.reduction._pod import PODTransformer
from sklrom.reduction._scaler import FieldScaler


def _simulator(parts: Parts) -> Simulator:
    if (simulator := simulator_of(parts.regressor)) is None:
        raise TypeError(
            f"to_fmu needs an OperatorRegressor, but {parts.name} is a "
            f"{type(parts.regressor).__name__}. For a model of time and parameters, use to_onnx."
        )
    for name, step in parts.transformers:
        if not isinstance(step, PODTransformer | FieldScaler):
            raise TypeError(
                f"Cannot export {name}, a {type(step).__name__}, in a unit. Before the "
                "OperatorRegressor there may only be a FieldScaler and a PODTransformer."
            )
    return simulator


def _stepper(parts: Parts, simulator: Simulator, initial: Any) -> Stepper:
    if initial is None:
        return Stepper(simulator)
    if parts.model is not parts.regressor and not isinstance(parts.model, ROMPipeline):
        raise ValueError(
            f"initial is a snapshot, which a {type(parts.model).__name__} does not encode. Put "
            "the same steps in a ROMPipeline, or leave it out."
        )
    latent = FittedModel.of(parts.model).encode_initial(initial)
    return Stepper(simulator, check_initial(latent, 1, simulator.state_shape)[0])


def _observer(parts: Parts, stepper: Stepper, weights: Any) -> Formula:
    """Give the formula from the scaled variables to the outputs, which have these `weights`."""

    def fields(variables: Array) -> Array:
        return decode(parts.transformers, stepper.simulator.frame.undo(variables), np.float64)

    if any(getattr(step, "bounds_", None) is not None for _, step in parts.transformers):
        used = np.unique(weights.indices)
        return lambda variables: fields(variables)[:, used] @ weights[:, used].toarray().T
    # Without bounds the outputs are affine in the variables, so the unit needs no whole field.
    corners = np.eye(1 + stepper.n_variables)[:, 1:]
    batches = row_batches(len(corners), 8 * weights.shape[1])
    values = np.vstack([(weights @ fields(corners[rows]).T).T for rows in batches])
    return lambda variables: variables @ (values[1:] - values[0]) + values[0]


def _variables(parts: Parts, stepper: Stepper, outputs: list[str], *names: Any) -> Variables:
    """The defaults are the parameters of the most central run, and the middle of the inputs."""
    runs, inputs = stepper.simulator.starts.runs, np.array(stepper.simulator.inputs)
    known = runs.parameters
    offsets = (known - known.mean(axis=0)) / np.maximum(np.ptp(known, axis=0), 1e-300)
    variables = Variables(
        parts.names(1, known.shape[1], names[0], "parameter"),
        parts.names(1 + known.shape[1], inputs.shape[1], names[1], "input"),
        outputs,
        np.hstack([stepper.box, inputs]),
        np.r_[known[np.square(offsets).sum(axis=1).argmin()], inputs.mean(axis=0)],
    )
    variables.check_names()
    return variables


def _summary(parts: Parts, step: float) -> str:
    errors = [
        f"{name} {size:.2g}" for name, size in parts.expected_errors.items() if size is not None
    ]
    text = f"A reduced-order model with a time step of {step:.6g}."
    return f"{text} Expected relative errors: {', '.join(errors)}." if errors else text


def _pack(folder: Path, draft: Path) -> None:
    with zipfile.ZipFile(draft, "w", zipfile.ZIP_DEFLATED) as archive:
        for file in sorted(file for file in folder.rglob("*") if file.is_file()):
            archive.write(file, file.relative_to(folder).as_posix())
    if problems := require("fmpy.validation", "export").validate_fmu(str(draft)):
        raise ValueError(f"The unit is not valid, so no file was written: {' '.join(problems)}")


def to_fmu(
    model: Any,
    path: Any,
    outputs: Any = None,
    *,
    parameter_names: Any = None,
    input_names: Any = None,
    initial: Any = None,
) -> None:
    """Write a fitted :class:`~sklrom.OperatorRegressor` as a unit for co-simulation by FMI 2.0.

    The unit holds its source in plain C, and a binary for this platform if there is a C compiler.
    It takes any communication step. Before the file is written, FMPy validates it, and the binary
    is simulated and compared with `predict`.

    Parameters
    ----------
    model : fitted estimator
        An :class:`~sklrom.OperatorRegressor`, alone or after a :class:`~sklrom.FieldScaler` and a
        :class:`~sklrom.PODTransformer`. It may be inside a search.
    path : str or path
        The file to write, whose name the model takes. If the export fails, a file that is there
        stays as it was.
    outputs : dict, optional
        Maps each output's name to a flat index into a snapshot, or to weights over a snapshot. By
        default, a snapshot of up to 100 values has an output for each: ``output_0`` and so on.
    parameter_names, input_names : list of str, optional
        By default, the names of the columns of `X` in `fit`, or ``parameter_0``, ``input_0`` and
        so on.
    initial : array-like shaped as a snapshot, optional
        The state from which every simulation starts. By default it is the training runs' first
        state, interpolated across the parameters.

    Raises
    ------
    TypeError
        If the model has other steps.
    ValueError
        If the unit differs from `predict` by more than 1e-6 of an output's range.
    """
    require("fmpy", "export")
    path, parts = check_path(path), Parts.of(model)
    simulator, options = _simulator(parts), {} if initial is None else {"initial": initial}
    start, step = simulator.starts.times[0], simulator.step

    def fields(rows: Array) -> Any:
        X = np.column_stack([rows, np.zeros((len(rows), int(simulator.is_numbered)))])
        return np.ma.filled(parts.model.predict(X, **options), np.nan)

    def predict(rows: Array) -> tuple[Array, Array]:
        flat = fields(rows).reshape(len(rows), -1)
        return (weights @ flat.T).T, (abs(weights) @ rounding_of(flat).T).T

    notes: list[Warning] = []
    runs = simulator.starts.runs.parameters
    with noting_warnings(notes):
        stepper = _stepper(parts, simulator, initial)
        first = fields(np.r_[start, runs[0], np.mean(simulator.inputs, axis=0)][None])[0]
    names, weights = output_weights(outputs, np.isnan(first))
    variables = _variables(parts, stepper, names, parameter_names, input_names)
    origin = None if simulator.is_numbered or initial is not None else start
    source = model_source(stepper, _observer(parts, stepper, weights), variables, origin)
    identifier = re.sub(r"^(?![A-Za-z])", "model_", re.sub(r"\W", "_", path.stem, flags=re.ASCII))
    end = simulator.window[1] if simulator.window else start + 100 * step
    times = {"startTime": start, "stopTime": end, "stepSize": step}
    with tempfile.TemporaryDirectory() as name, replacing(path) as draft:
        folder, title = Path(name), path.stem if path.stem.isprintable() else identifier
        write_sources(folder, (title, identifier), source, variables, _summary(parts, step), times)
        if compiler := find_compiler():
            compile_binary(folder, identifier, compiler)
            with noting_warnings([]):
                compare(folder, variables, predict, runs, (start, step))
        else:
            warnings.warn(
                "No C compiler was found, so the unit holds only its source, and was not compared "
                "with predict. Install gcc or clang, or let the importing tool compile it.",
                stacklevel=2,
            )
        _pack(folder, draft)
        for note in notes:
            warnings.warn(note, stacklevel=2)

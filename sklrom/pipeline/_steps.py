"""The roles of a pipeline's steps, and the fitting and applying of its transformers."""

import contextlib
import warnings
from typing import Any, NamedTuple

import numpy as np
from sklearn import config_context
from sklearn.base import OneToOneFeatureMixin, clone
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.validation import check_is_fitted, check_memory, has_fit_parameter

from sklrom._core.coordinates import Array
from sklrom._core.grouping import distinct_runs
from sklrom._core.memory import check_fits
from sklrom._core.progress import stage
from sklrom._core.snapshots import Snapshots, is_stored
from sklrom._core.version import __version__
from sklrom.dynamics import HODMDRegressor
from sklrom.interpolation import ParametricInterpolator
from sklrom.operators._regressor import OperatorRegressor, check_before_training
from sklrom.reduction._base import FieldTransformer, Reducer
from sklrom.reduction._scaler import FieldScaler

Step = tuple[str, Any]

_ORDER = "transformers of y, then one regressor, then optionally a ParametricInterpolator"


class Roles(NamedTuple):
    """The steps that are in use, by what they do. `regressors` has one step, or two."""

    transformers: list[Step]
    regressors: list[Step]


def is_skipped(step: Any) -> bool:
    """Whether a step is switched off."""
    return step is None or (isinstance(step, str) and step == "passthrough")


def find_roles(steps: Any) -> Roles:
    """Sort steps into their roles, without asking that they make a whole model."""
    if not isinstance(steps, list | tuple) or not all(
        isinstance(step, list | tuple) and len(step) == 2 and isinstance(step[0], str)
        for step in steps
    ):
        raise TypeError(f"steps={steps!r} must be a list of (name, estimator) pairs: {_ORDER}.")
    names = [name for name, _ in steps]
    for name in names:
        if names.count(name) > 1 or "__" in name or name in ("steps", "memory"):
            raise ValueError(
                f"A step cannot be called {name!r}. Names must be unique, without '__', and "
                "neither 'steps' nor 'memory'."
            )
    used = [(name, step) for name, step in steps if not is_skipped(step)]
    first = next((i for i, (_, step) in enumerate(used) if hasattr(step, "predict")), len(used))
    return Roles(used[:first], used[first:])


def check_roles(steps: Any) -> Roles:
    """Sort steps into their roles, and refuse any that do not make a whole model."""
    transformers, regressors = roles = find_roles(steps)
    for name, step in transformers + regressors:
        if isinstance(step, type):
            raise TypeError(f"Step {name!r} is a class. Pass an instance: {step.__name__}().")
    for name, step in transformers:
        if not all(hasattr(step, method) for method in ("fit", "transform", "inverse_transform")):
            raise TypeError(
                f"Step {name!r}, {step!r}, needs fit, transform and inverse_transform, since "
                f"predictions pass back through it. The steps are {_ORDER}."
            )
    if not regressors:
        raise TypeError(f"No step is a regressor. The steps are {_ORDER}.")
    name, last = regressors[-1]
    if len(regressors) > 2 or (
        len(regressors) == 2 and not isinstance(last, ParametricInterpolator)
    ):
        raise TypeError(f"Step {name!r} cannot follow a regressor. The steps are {_ORDER}.")
    if len(regressors) == 2 and last.estimator is not None:
        raise ValueError(
            f"Step {name!r} has its own estimator, and would also take step {regressors[0][0]!r}. "
            "Remove one of the two."
        )
    return roles


def join_regressors(regressors: list[Step]) -> Any:
    """An unfitted copy of the last step, with the step before it as its estimator."""
    regressor = clone(regressors[-1][1])
    if len(regressors) == 2:
        regressor.set_params(estimator=clone(regressors[0][1]))
    return regressor


def unwrap(step: Any) -> Any:
    """The estimator that first sees what `step` is given."""
    if isinstance(step, FrozenEstimator):
        return unwrap(step.estimator)
    if isinstance(step, Pipeline):
        return unwrap(next((part for _, part in step.steps if not is_skipped(part)), None))
    return step


def coordinate_arguments(step: Any) -> list[str]:
    """The arguments of the `fit` of `step` that take `X`, for itself or for steps inside it."""
    if isinstance(step, Pipeline):
        inner = ((name, part) for name, part in step.steps if not is_skipped(part))
        return [f"{name}__{key}" for name, part in inner for key in coordinate_arguments(part)]
    return ["coordinates"] if has_fit_parameter(step, "coordinates") else []


def _as_input(step: Any, values: Any) -> Any:
    """Give other libraries' transformers an array in memory, flat unless they take any shape."""
    if isinstance(unwrap(step), FieldTransformer):
        return values
    snapshots = Snapshots(values, "y")
    if is_stored(values):
        check_fits(
            len(snapshots) * snapshots.n_features * snapshots.dtype.itemsize,
            f"{type(step).__name__} reads all snapshots at once, which",
            "Put a PODTransformer before it.",
        )
    flat = snapshots.read(slice(None))
    # A transformer, or one inside it, may write to its input, and the snapshots are the user's.
    flat = (
        flat.copy()
        if isinstance(values, np.ndarray) and np.may_share_memory(flat, values)
        else flat
    )
    return flat.reshape(snapshots.shape) if isinstance(unwrap(step), FunctionTransformer) else flat


def apply(step: Any, values: Any) -> Any:
    """Transform snapshots. A step that maps cell to cell keeps their shape."""
    with config_context(transform_output="default"):
        result = Snapshots(step.transform(_as_input(step, values)), "A step's output").values
    cell_to_cell = isinstance(unwrap(step), OneToOneFeatureMixin) and not isinstance(step, Pipeline)
    if cell_to_cell and isinstance(result, np.ndarray) and result.size == np.prod(values.shape):
        return result.reshape(values.shape)
    return result


def invert(step: Any, values: Any, row_shape: tuple[int, ...]) -> Any:
    """Transform back to snapshots of `row_shape`."""
    result = step.inverse_transform(_as_input(step, values))
    return np.asanyarray(result).reshape(-1, *row_shape)


def as_memory(memory: Any) -> Any:
    """Give the joblib cache that the argument `memory` stands for."""
    return check_memory(str(memory) if hasattr(memory, "__fspath__") else memory)


def _fit(step: Any, values: Any, options: dict[str, Any], key: Any = None) -> Any:
    """Fit a transformer. `key` stands for the arguments that the cache does not hash."""
    with config_context(transform_output="default", enable_metadata_routing=False):
        return step.fit(_as_input(step, values), **options)


def _encode(step: Any, values: Any, key: str) -> Any:
    """As `apply`, for the cache. `key` stands for `values`."""
    return apply(step, values)


def fit_and_apply(
    step: Any, values: Any, X: Array | None, options: dict[str, Any], memory: Any
) -> tuple[Any, Any]:
    """Give a fitted copy of `step` and its transform of `values`, from the cache if it can."""
    if isinstance(step, FrozenEstimator):
        check_is_fitted(step.estimator)
        return step, apply(step, values)
    step = clone(step)
    if X is not None:
        options = {**dict.fromkeys(coordinate_arguments(step), X), **options}
    if getattr(memory, "location", True) is None:
        step = _fit(step, values, options)
        return step, apply(step, values)
    # A digest of the values, since a file or a Dask graph can change behind the same name.
    digest, hashable = Snapshots(values, "y").fingerprint(), dict(options)
    if options.get("validation_snapshots") is not None:
        validation = Snapshots(options["validation_snapshots"], "validation_snapshots")
        hashable["validation_snapshots"] = validation.fingerprint()
    key = (__version__, digest, hashable)
    step = memory.cache(_fit, ignore=["values", "options"])(step, values, options, key)
    if isinstance(step, Reducer):  # Latent vectors are small to keep, and slow to compute.
        return step, memory.cache(_encode, ignore=["values"])(step, values, digest)
    return step, apply(step, values)


def fit_transformers(
    transformers: list[Step],
    y: Snapshots,
    X: Array | None,
    options: dict[str, Any],
    memory: Any,
    verbose: bool,
) -> tuple[dict[str, Any], list[tuple[int, ...]], Any]:
    """Give the fitted steps by name, the shape of a row that each takes, and the last's output."""
    fitted: dict[str, Any] = {}
    shapes, values = [], y.values[:, None] if transformers and not y.row_shape else y.values
    for name, step in transformers:
        own = dict(options[name])
        if own.get("validation_snapshots") is not None:
            validation = Snapshots(own["validation_snapshots"], "validation_snapshots")
            own["validation_snapshots"] = apply_all(fitted.values(), validation.values)
        shapes.append(tuple(values.shape[1:]))
        with stage(name, verbose):
            fitted[name], values = fit_and_apply(step, values, X, own, memory)
    return fitted, shapes, values


def encode_zero(transformers: Any, y: Snapshots) -> Array | None:
    """Give the flat latent vector of a field of zeros, if the transformers can encode one."""
    zero = np.where(np.isnan(first := y.read(slice(0, 1))), first, 0)
    with warnings.catch_warnings(action="ignore"), contextlib.suppress(ValueError):
        latent = apply_all(transformers, zero.reshape(1, *(y.row_shape or (1,))))
        latent = Snapshots(latent, "y").read(slice(None))[0]
        return latent if np.isfinite(latent).all() else None
    return None


def fit_regressors(
    regressors: list[Step], X: Any, latent: Any, options: dict[str, Any], verbose: bool
) -> dict[str, Any]:
    """Fit the regressors as one, and give what stands for each step by name."""
    regressor, names = join_regressors(regressors), [name for name, _ in regressors]
    if not isinstance(regressor, HODMDRegressor | ParametricInterpolator | OperatorRegressor):
        rows = Snapshots(latent, "y")
        latent = rows.read(slice(None)).reshape((len(rows), -1)[: len(rows.shape)])
    with stage(" and ".join(names), verbose):
        fitted = {names[-1]: regressor.fit(X, latent, **options[names[-1]])}
    return fitted if len(names) == 1 else {names[0]: regressor.estimator, **fitted}


def apply_all(transformers: Any, values: Any) -> Any:
    """Transform snapshots by each step in turn."""
    for step in transformers:
        values = apply(step, values)
    return values


def options_by_step(params: dict[str, Any], steps: list[Any]) -> dict[str, dict[str, Any]]:
    """Sort the `step__name` arguments of a pipeline's fit by their step."""
    options: dict[str, dict[str, Any]] = {name: {} for name, _ in steps}
    for key, value in params.items():
        name, _, option = key.partition("__")
        if name not in options or not option:
            raise ValueError(
                f"ROMPipeline.fit does not take {key!r}. Pass an argument of a step's fit as "
                f"step__name, with a step among {list(options)}."
            )
        options[name][option] = value
    return options


def check_early(transformers: list[Step], regressors: list[Step], X: Array, y: Snapshots) -> bool:
    """Refuse wrong rows or settings before a long training, by fitting a regressor to zeros.

    Say whether `X` is time and parameters alone. Any warnings are left to the real fit.
    """
    regressor = join_regressors(regressors)
    if isinstance(regressor, OperatorRegressor):
        check_before_training(regressor, X)
        return False
    inner = getattr(regressor, "estimator", regressor)
    if isinstance(regressor, ParametricInterpolator) and isinstance(inner, OperatorRegressor):
        raise TypeError(
            "An OperatorRegressor models all runs and parameters itself. Remove the "
            f"{type(regressor).__name__} after it."
        )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        distinct_runs(X, y)
        is_slow = any(
            coordinate_arguments(step)
            for _, step in transformers
            if not isinstance(step, FieldScaler)
        )
        if is_slow and (inner is None or isinstance(inner, HODMDRegressor)):
            regressor.fit(X, np.zeros((len(X), 1)))
    return True

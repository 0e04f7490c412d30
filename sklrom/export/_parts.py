"""A fitted model taken apart for export, and the formulas of its transformers."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sklearn.compose import TransformedTargetRegressor
from sklearn.frozen import FrozenEstimator
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import FunctionTransformer

from sklrom._core.bounds import representable
from sklrom.pipeline import ROMPipeline
from sklrom.pipeline._fitted import FittedModel
from sklrom.pipeline._steps import Step, find_roles, is_skipped
from sklrom.reduction._links import invert_link
from sklrom.reduction._pod import PODTransformer
from sklrom.reduction._scaler import FieldScaler


def refusal(name: str, step: Any, expected: str) -> TypeError:
    """The error for a step that is not sklrom's."""
    return TypeError(
        f"Cannot export {name}, a {type(step).__name__}. Only sklrom's own steps can be exported, "
        f"and here that is {expected}. Replace the step, or apply it outside the exported file."
    )


def _transformers(name: str, step: Any) -> list[Step]:
    """List the transformers within `step` that do anything."""
    if isinstance(step, FrozenEstimator):
        return _transformers(name, step.estimator)
    if isinstance(step, Pipeline):
        return [found for n, part in step.steps for found in _transformers(f"step {n!r}", part)]
    is_identity = isinstance(step, FunctionTransformer) and step.func is step.inverse_func is None
    return [] if is_identity or is_skipped(step) else [(name, step)]


class Parts(NamedTuple):
    """The regressor of a model, and the transformers of `y` in the order in which they encode."""

    #: The model itself, or the best one of a search.
    model: Any
    transformers: list[Step]
    name: str
    regressor: Any

    @classmethod
    def of(cls, estimator: Any, name: str = "the model") -> "Parts":
        """Look into pipelines, searches and scikit-learn's other containers."""
        if isinstance(estimator, FrozenEstimator):
            return cls.of(estimator.estimator, name)
        if (model := FittedModel.of(estimator).model) is not estimator:
            return cls.of(model, name)
        if isinstance(model, ROMPipeline):
            steps, regressors = find_roles(model.steps_)
            name, inner = f"step {regressors[-1][0]!r}", regressors[-1][1]
            outer = _transformers(name, Pipeline(steps)) if steps else []
        elif isinstance(model, TransformedTargetRegressor):
            outer = _transformers("the transformer", model.transformer_)
            name, inner = "the regressor", model.regressor_
        elif isinstance(model, Pipeline):
            for own, step in _transformers(name, Pipeline(model.steps[:-1])):
                raise refusal(own, step, "nothing, since none of them transforms X")
            outer, name, inner = [], f"step {model.steps[-1][0]!r}", model.steps[-1][1]
        else:
            return cls(model, [], name, model)
        found = cls.of(inner, name)
        return found._replace(model=model, transformers=outer + found.transformers)

    def lenient(self) -> Any:
        """The model, or a copy that only warns of queries which the model would refuse."""
        if getattr(self.regressor, "extrapolation", None) != "raise":
            return self.model
        regressor = copy.copy(self.regressor).set_params(extrapolation="warn")
        shared = {id(step): step for _, step in self.transformers}
        return copy.deepcopy(self.model, shared | {id(self.regressor): regressor})

    def names(self, first: int, count: int, given: Any, kind: str) -> list[str]:
        """Name `count` columns of `X` from the `first`: as `given`, as in `fit`, or by number."""
        if given is None:
            known = getattr(self.regressor, "feature_names_in_", None)
            numbered = [f"{kind}_{number}" for number in range(count)]
            return numbered if known is None else list(known[first : first + count])
        names = list(given) if np.iterable(given) and not isinstance(given, str) else [None]
        if len(names) != count or not all(isinstance(name, str) for name in names):
            raise ValueError(
                f"{kind}_names={given!r} does not fit a model of {count} {kind}(s). Pass a list "
                "with a string for each, in the order of the columns of X."
            )
        return [str(name) for name in names]

    @property
    def expected_errors(self) -> dict[str, float | None]:
        """Those that the model knows, with None for NaN."""
        errors = getattr(self.model, "expected_errors_", {})
        return {key: float(value) if np.isfinite(value) else None for key, value in errors.items()}


def _unscale(scaler: FieldScaler, rows: Any, dtype: Any) -> Any:
    mean, scale = scaler.mean_[:, None], scaler.scale_[:, None]
    if scaler.weights_ is not None:
        scale = scale / np.sqrt(scaler.weights_).reshape(len(mean), -1)
    channels = rows.reshape(len(rows), len(mean), -1) * scale + mean
    if scaler.bounds_ is None:
        return channels.reshape(len(rows), -1)
    links = zip(scaler.link_, representable(scaler.bounds_, dtype), strict=True)
    return np.hstack(
        [invert_link(link, channels[:, n], *ends) for n, (link, ends) in enumerate(links)]
    )


def decode(transformers: Sequence[Step], rows: Any, dtype: Any) -> Any:
    """The formula that passes flat `rows` back through the `transformers`, to end as `dtype`."""
    for name, step in reversed(transformers):
        if isinstance(step, PODTransformer):
            rows = rows.astype(np.result_type(dtype, step.mean_)) @ step.components_ + step.mean_
        elif isinstance(step, FieldScaler):
            rows = _unscale(step, rows, dtype)
        elif hasattr(step, "__sklrom_decoder__"):
            from sklrom.export._nets import apply_net

            decoder, scale, mean = step.__sklrom_decoder__()
            rows = apply_net(decoder, rows.astype(mean.dtype)) * scale + mean
        else:
            raise refusal(name, step, "FieldScaler, PODTransformer or an autoencoder")
    return rows.astype(dtype)

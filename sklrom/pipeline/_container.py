"""What a pipeline of the target does as a scikit-learn container: names, settings and tags."""

import warnings
from typing import Any, Self

from numpy.typing import NDArray
from sklearn.base import BaseEstimator
from sklearn.pipeline import Pipeline
from sklearn.utils import Bunch, Tags

from sklrom._core.state import Versioned
from sklrom.dynamics import HODMDRegressor
from sklrom.pipeline import _steps


class _Absent:
    """Hides an inherited method that would mean something wrong here."""

    def __set_name__(self, owner: type, name: str) -> None:
        self._name = name

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        raise AttributeError(
            f"ROMPipeline has no {self._name}: it is a regressor whose transformers act on y. "
            "Use predict, predict_latent, encode or decode."
        )


class Container(Versioned, Pipeline):
    """A `Pipeline` that keeps its fitted steps apart, in `steps_`, and ends in a regressor."""

    steps_: list[_steps.Step]

    classes_ = _Absent()
    decision_function = _Absent()
    fit_predict = _Absent()
    fit_transform = _Absent()
    get_feature_names_out = _Absent()
    inverse_transform = _Absent()
    predict_log_proba = _Absent()
    predict_proba = _Absent()
    score_samples = _Absent()
    set_callbacks = _Absent()
    transform = _Absent()

    _derived = ("_roles", "_settings")

    def _derive(self) -> None:
        if hasattr(self, "steps_"):
            self._roles = _steps.find_roles(self.steps_)
            self._settings = self._fitted_settings()

    def _fitted_settings(self) -> dict[str, dict[str, Any]]:
        steps = self._roles.transformers + self._roles.regressors
        return {name: step.get_params(deep=False) for name, step in steps}

    def set_params(self, **params: Any) -> Self:
        """Set parameters. Those of the last step also reach its fitted copy, which predicts."""
        super().set_params(**params)
        if hasattr(self, "steps_") and (name := self._roles.regressors[-1][0]) not in params:
            own = self._settings[name]
            changed = {key: params[f"{name}__{key}"] for key in own if f"{name}__{key}" in params}
            if changed and type(dict(self.steps).get(name)) is type(self._regressor):
                self._roles.regressors[-1][1].set_params(**changed)
                own.update(changed)
        return self

    def _warn_of_lost_settings(self) -> None:
        for name, settings in self._fitted_settings().items() if hasattr(self, "steps_") else ():
            for key in (k for k, value in settings.items() if value is not self._settings[name][k]):
                warnings.warn(
                    f"{key} was changed on the fitted copy of step {name!r}, which fit discards. "
                    f"Use set_params({name}__{key}=...) on the pipeline.",
                    stacklevel=3,
                )

    @property
    def _regressor(self) -> Any:
        return self._roles.regressors[-1][1]

    def set_output(self, *, transform: str | None = None) -> Self:
        """Accept scikit-learn's setting. Fields and latent vectors stay arrays whatever it is."""
        return self

    @property
    def named_steps(self) -> Bunch:
        """The steps by name: the fitted ones, once there are any."""
        return Bunch(**dict(self.steps_ if hasattr(self, "steps_") else self.steps))

    @property
    def n_features_in_(self) -> int:
        """The number of columns of `X`."""
        self._check_fitted()
        return self._regressor.n_features_in_

    @property
    def feature_names_in_(self) -> NDArray[Any]:
        """The names of the columns of `X`, if it had any."""
        self._check_fitted()
        return self._regressor.feature_names_in_

    def get_metadata_routing(self) -> Any:
        """Give the metadata that this estimator takes. It routes none to its steps."""
        return BaseEstimator.get_metadata_routing(self)

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "steps_")

    def __sklearn_tags__(self) -> Tags:
        return HODMDRegressor().__sklearn_tags__()

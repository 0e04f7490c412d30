"""scikit-learn's own checks of every estimator."""

import numpy as np
import pytest
from sklearn.utils.estimator_checks import parametrize_with_checks

from sklrom import (
    CAETransformer,
    DenseAETransformer,
    FieldScaler,
    HODMDRegressor,
    NeuralFieldRegressor,
    OperatorRegressor,
    ParametricInterpolator,
    PODTransformer,
    ROMPipeline,
)
from sklrom._core.coordinates import check_coordinates
from sklrom.operators._rows import Rows

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

INTERPOLATOR = ParametricInterpolator(method="rbf", kernel="cubic")
STEPS = [("pod", PODTransformer()), ("hodmd", HODMDRegressor()), ("interp", INTERPOLATOR)]


@parametrize_with_checks(
    [
        FieldScaler(),
        PODTransformer(),
        CAETransformer(2, max_epochs=1),
        DenseAETransformer(2, max_epochs=1, width=8),
        NeuralFieldRegressor(max_epochs=1, width=16, depth=1, batch_size=32, learning_rate=0.1),
        INTERPOLATOR,
        ROMPipeline(STEPS),
    ]
)
def test_checks(estimator, check):
    check(estimator)


# These checks fit on several columns, and HODMDRegressor takes time alone.
SEVERAL_COLUMNS = """
    dict_unchanged dont_overwrite_parameters dtype_object estimators_dtypes
    estimators_fit_returns_self estimators_nan_inf estimators_overwrite_params estimators_pickle
    f_contiguous_array_estimator fit2d_1sample fit2d_predict1d fit_check_is_fitted fit_idempotent
    fit_score_takes_y methods_sample_order_invariance methods_subset_invariance n_features_in
    n_features_in_after_fitting pipeline_consistency positive_only_tag_during_fit
    readonly_memmap_input regressor_data_not_an_array regressor_multioutput regressors_int
    regressors_no_decision_function regressors_train supervised_y_2d
"""
REASON = "X has several columns, so is not a trajectory; test_hodmd_on_one_column runs this check"


@parametrize_with_checks(
    [HODMDRegressor()],
    expected_failed_checks=lambda _: {f"check_{name}": REASON for name in SEVERAL_COLUMNS.split()},
)
def test_hodmd(estimator, check):
    check(estimator)


@parametrize_with_checks([HODMDRegressor()])
def test_hodmd_on_one_column(estimator, check, monkeypatch):
    """Every check passes once its columns, validated as usual, are folded into one time."""

    def fold(X, *args, **kwargs):
        X = check_coordinates(X, *args, **kwargs)
        return (X * np.sqrt(np.arange(2, 2 + X.shape[1]))).sum(axis=1, keepdims=True)

    monkeypatch.setattr("sklrom.dynamics._hodmd.check_coordinates", fold)
    check(estimator)


ORDER_MATTERS = "each row follows from those before it; tests/operators shuffles rows with times"


@parametrize_with_checks(
    [OperatorRegressor(degree=1, n_delay=1, has_run_number=True)],
    expected_failed_checks=lambda _: {
        f"check_methods_{name}_invariance": ORDER_MATTERS for name in ("sample_order", "subset")
    },
)
def test_operator_on_one_run(estimator, check, monkeypatch):
    """The checks' columns, validated as usual, become the inputs of one run."""

    def one_run(X, n_inputs):
        rows = np.arange(len(X))
        return [Rows(0.0, rows, rows.astype(float), np.empty(0), X)]

    for module in ("_regressor", "_rows"):
        monkeypatch.setattr(f"sklrom.operators.{module}.split_numbered", one_run)
    check(estimator)

"""Fit a reduced-order model of Burgers' equation, and predict it at unseen Reynolds numbers.

Writes quickstart.joblib and quickstart.png to the current folder.
"""

import tempfile

import joblib
import matplotlib.pyplot as plt
from sklearn.model_selection import GridSearchCV

from sklrom import CAETransformer, HODMDRegressor, ParametricInterpolator, ROMPipeline
from sklrom.datasets import make_burgers
from sklrom.metrics import error_breakdown, neg_relative_error
from sklrom.model_selection import LeaveParameterOut
from sklrom.plotting import FieldDisplay

data = make_burgers()  # X holds (time, Re), and y one field of 128 points a row.

# The cache lets every candidate in the search share one trained autoencoder.
with tempfile.TemporaryDirectory() as cache:
    rom = ROMPipeline(
        [
            ("cae", CAETransformer(n_latent=2, max_epochs=40, verbose=True, random_state=0)),
            ("hodmd", HODMDRegressor()),
            ("interp", ParametricInterpolator()),
        ],
        memory=cache,
    )
    search = GridSearchCV(
        rom,
        {"hodmd__n_delay": [4, 16], "interp__method": ["linear", "cubic", "auto"]},
        scoring=neg_relative_error,
        cv=LeaveParameterOut(n_splits=1),
    )
    search.fit(data.X_train, data.y_train)
print("Best settings:", search.best_params_)

joblib.dump(search.best_estimator_.set_params(memory=None), "quickstart.joblib")
rom = joblib.load("quickstart.joblib")

for name, error in error_breakdown(rom, data.X_test, data.y_test).items():
    print(f"{name} error at unseen Re: {error:.2e}")

FieldDisplay.from_estimator(rom, data.X_test, data.y_test, row=-1, grid=data.grid)
plt.savefig("quickstart.png", dpi=120)
print("Wrote quickstart.joblib and quickstart.png")

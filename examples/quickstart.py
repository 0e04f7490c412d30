"""Choose a reduced-order model of Burgers' equation, and predict at unseen Reynolds numbers.

Writes quickstart.joblib and quickstart.png to the current folder.
"""

import joblib
from sklearn.model_selection import GridSearchCV

from sklrom import CAETransformer, ParametricInterpolator, PODTransformer, ROMPipeline
from sklrom.datasets import make_burgers
from sklrom.metrics import neg_relative_error, relative_error
from sklrom.model_selection import LeaveParameterOut
from sklrom.plotting import FieldDisplay

data = make_burgers()  # X holds (time, Re), and y one field of 128 points a row.

# The reducer is the choice that matters most. The interpolator makes its own choices.
rom = ROMPipeline([("reduce", PODTransformer()), ("interp", ParametricInterpolator())])
reducers = [PODTransformer(n_latent) for n_latent in (2, 8, 32)]
reducers.append(CAETransformer(n_latent=2, max_epochs=40, verbose=True, random_state=0))
search = GridSearchCV(
    rom, {"reduce": reducers}, scoring=neg_relative_error, cv=LeaveParameterOut(n_splits=1)
)
search.fit(data.X_train, data.y_train)
for reducer, score in zip(reducers, search.cv_results_["mean_test_score"], strict=True):
    name = f"{type(reducer).__name__}(n_latent={reducer.n_latent})"
    print(f"{name:28} error on a held-out run: {-score:.1e}")

joblib.dump(search.best_estimator_, "quickstart.joblib")
rom = joblib.load("quickstart.joblib")
print("The best is", rom["reduce"])
print(f"Its error at unseen Re: {relative_error(data.y_test, rom.predict(data.X_test)):.1e}")

display = FieldDisplay.from_estimator(rom, data.X_test, data.y_test, row=-1, grid=data.grid)
display.figure_.savefig("quickstart.png", dpi=120)
print("Wrote quickstart.joblib and quickstart.png")

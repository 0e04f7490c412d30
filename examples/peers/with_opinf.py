"""Operator inference in discrete time, with a cubic spline between its steps.

The operators are interpolated across the parameter, are polynomials in it, or belong to one run
each, with the runs' predictions interpolated. A query starts from the training runs' first
states, interpolated, since no model is shown a held-out snapshot.
"""

import numpy as np
import opinf
from scipy.interpolate import CubicSpline

from peers.contender import Clock, Contender, UnitScale, is_large, options

_REGULARISERS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7, 1e-10)
# The unknowns grow with the rank's square in a quadratic model, and soon outnumber the data.
_HIGHEST_RANK = {"cA": 200, "cAH": 20}
_AFFINE = {
    "c": opinf.operators.AffineConstantOperator,
    "A": opinf.operators.AffineLinearOperator,
    "H": opinf.operators.AffineQuadraticOperator,
}


class OpInf(Contender):
    """POD, then a linear ("cA") or quadratic ("cAH") model of one step."""

    library = "opinf"

    @classmethod
    def starts(cls, problem):
        shared = {"rank": 20, "centred": True, "scale": problem.scales[-1], "regulariser": 1e-4}
        forms = [{"form": "per run"}, {"form": "interpolated"}, {"form": "affine", "degree": 2}]
        return [{**shared, **form, "operators": key} for form in forms for key in _HIGHEST_RANK]

    @classmethod
    def axes(cls, problem, start):
        return [
            options("regulariser", _REGULARISERS),
            options("degree", [1, 2, 3, 4] if "degree" in start else []),
            options("scale", problem.scales),
            options("centred", [True, False]),
        ]

    @classmethod
    def trials(cls, settings, problem, ranks):
        if settings["rank"] > _HIGHEST_RANK[settings["operators"]]:
            return []
        return super().trials(settings, problem, ranks)

    @classmethod
    def svd_rounds(cls, rank, runs):
        randomised = [
            {"svdsolver": "randomized", "n_iter": n_iter, "random_state": 0} for n_iter in (1, 4)
        ]
        if is_large(runs):
            return [[svd] for svd in randomised]
        return [[{"svdsolver": "dense"}, *randomised]]

    def _coefficients(self, parameter):
        """The factors of an affine operator's terms."""
        return (2 * np.ravel(parameter)[0] - 1) ** np.arange(self.settings["degree"] + 1)

    def _learn(self, parameters, states):
        """Give fitted models, without the solvers and the training data that those keep."""
        form, operators = self.settings["form"], self.settings["operators"]

        def solver():
            return opinf.lstsq.L2Solver(self.settings["regulariser"])

        if form == "affine":
            n_terms = self.settings["degree"] + 1
            terms = [_AFFINE[key](self._coefficients, nterms=n_terms) for key in operators]
            model = opinf.models.ParametricDiscreteModel(terms, solver()).fit(parameters, states)
            return opinf.models.ParametricDiscreteModel(model.operators)
        if form == "interpolated":
            model = opinf.models.InterpDiscreteModel(operators, solver()).fit(parameters, states)
            return opinf.models.InterpDiscreteModel(model.operators)
        models = [opinf.models.DiscreteModel(operators, solver()).fit(run) for run in states]
        return [opinf.models.DiscreteModel(model.operators) for model in models]

    def fit(self, runs):
        rows, self.vectors = self._centre(runs, runs.fields.dtype), None
        if self.svd is not None:
            rank = self.settings["rank"]
            basis = opinf.basis.PODBasis(num_vectors=rank, max_vectors=rank, **self.svd).fit(rows.T)
            rows, self.vectors = basis.compress(rows.T).T, basis.entries
        # States of size 1 give the regulariser the same meaning in every case.
        self.size = float(np.linalg.norm(rows, axis=1).max())
        states = rows.astype(float).reshape(*runs.fields.shape[:2], -1) / self.size
        self.scale = UnitScale(runs.parameters, self.settings["scale"])
        parameters = self.scale(runs.parameters)
        self.model = self._learn(parameters, list(states.transpose(0, 2, 1)))
        self.weights = CubicSpline(parameters, np.eye(len(parameters)))
        self.first_states, self.clock = states[:, 0].copy(), Clock(runs.times)
        return self

    def predict(self, times, parameter):
        parameter = float(self.scale(parameter))
        weights = self.weights(parameter)

        def at_steps(first, last):
            if self.settings["form"] == "per run":
                runs = zip(weights, self.model, self.first_states, strict=True)
                states = sum(share * model.predict(state, last + 1) for share, model, state in runs)
            else:
                states = self.model.predict(parameter, weights @ self.first_states, last + 1)
            return states.T[first:]

        states = self.size * self.clock.sample(at_steps, times)
        if self.vectors is None:
            return states
        return self._uncentre(states.astype(self.vectors.dtype) @ self.vectors.T)

"""Operator inference in discrete time, with a cubic spline between its steps.

The operators are interpolated across the parameters, are polynomials in them, or belong to one run
each, with the runs' predictions interpolated. A query starts from the training runs' first
states, interpolated, since no model is shown a held-out snapshot.
"""

import itertools

import numpy as np
import opinf
from scipy.interpolate import CubicSpline, RBFInterpolator

from peers.contender import Clock, Stepper, UnitScale, is_large, options

_REGULARISERS = (1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-5, 1e-7, 1e-10)
# The unknowns grow with the rank's square in a quadratic model, and soon outnumber the data.
_HIGHEST_RANK = {"cA": 200, "cAH": 20}
_AFFINE = {
    "c": opinf.operators.AffineConstantOperator,
    "A": opinf.operators.AffineLinearOperator,
    "H": opinf.operators.AffineQuadraticOperator,
}


class _Across:
    """Interpolates arrays: by a cubic spline for one parameter, and a quintic RBF for more."""

    def __init__(self, points, values):
        points = np.reshape(points, (len(points), -1))
        if points.shape[1] == 1:
            self.interpolant = CubicSpline(points[:, 0], values)
        else:
            self.interpolant = RBFInterpolator(points, values, kernel="quintic")

    def __call__(self, point):
        point = np.ravel(point)
        return self.interpolant(point[0]) if len(point) == 1 else self.interpolant(point[None])[0]


class OpInf(Stepper):
    """POD, then a linear ("cA") or quadratic ("cAH") model of one step."""

    library = "opinf"

    @classmethod
    def starts(cls, problem):
        shared = {"rank": 20, "centred": True, "scale": problem.scales[-1], "regulariser": 1e-4}
        forms = [{"form": "per run"}, {"form": "interpolated"}, {"form": "affine", "degree": 2}]
        return [{**shared, **form, "operators": key} for key in _HIGHEST_RANK for form in forms]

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

    def _monomials(self, point):
        """The factors of an affine operator's terms."""
        factors = [1.0, *(2 * np.ravel(point) - 1)]
        products = itertools.combinations_with_replacement(factors, self.settings["degree"])
        return np.prod(list(products), axis=1)

    def _learn(self, parameters, states):
        """Give fitted models, without the solvers and the training data that those keep."""
        form, operators = self.settings["form"], self.settings["operators"]

        def solver():
            return opinf.lstsq.L2Solver(self.settings["regulariser"])

        if form == "affine":
            n_terms = len(self._monomials(parameters[0]))
            terms = [_AFFINE[key](self._monomials, nterms=n_terms) for key in operators]
            model = opinf.models.ParametricDiscreteModel(terms, solver()).fit(parameters, states)
            return opinf.models.ParametricDiscreteModel(model.operators)
        if form == "interpolated":
            model = opinf.models.InterpDiscreteModel(operators, solver(), _Across)
            operators = model.fit(parameters, states).operators
            return opinf.models.InterpDiscreteModel(operators, InterpolatorClass=_Across)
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
        self.weights = _Across(parameters, np.eye(len(parameters)))
        self.first_states, self.clock = states[:, 0].copy(), Clock(runs.times)
        return self

    def at_steps(self, first, last, points):
        weights = np.array([self.weights(point) for point in points])
        if self.settings["form"] == "per run":
            runs = zip(self.model, self.first_states, strict=True)
            paths = [model.predict(state, last + 1)[:, first:] for model, state in runs]
            states = np.tensordot(weights, paths, 1)
        else:
            runs = zip(points, weights @ self.first_states, strict=True)
            states = np.array([self.model.predict(*run, last + 1)[:, first:] for run in runs])
        return self.size * states.transpose(2, 0, 1)

    def _expand(self, states):
        if self.vectors is None:
            return states
        return self._uncentre(states.astype(self.vectors.dtype) @ self.vectors.T)

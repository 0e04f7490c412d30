"""Interpolation of the stored fields, with no reduction at all."""

import numpy as np
from scipy.interpolate import BSpline, RBFInterpolator, make_interp_spline

from peers.contender import Contender, UnitScale, options

_DEGREES = {"cubic spline": 3, "linear spline": 1}
_KERNELS = ("quintic", "cubic", "thin_plate_spline")
QUINTIC_BLEND = {"in_time": "linear spline", "across": "quintic", "scale": "linear"}


class _Spline:
    """The weights of a spline through some points, which is constant beyond them."""

    def __init__(self, points, name):
        self.degree = _DEGREES[name]
        self.knots = make_interp_spline(points, points, self.degree).t

    def coefficients(self, points, values):
        """The coefficients for `values`, whose last axis but one follows the points."""
        if self.degree == 1:
            return values
        spline = make_interp_spline(points, np.eye(len(points)), self.degree)
        return spline.c.astype(values.dtype) @ values

    def weights(self, points, dtype):
        """Give sparse weights, and the slice of the coefficients that they apply to."""
        points = np.clip(points, self.knots[0], self.knots[-1])
        weights = BSpline.design_matrix(points, self.knots, self.degree)
        used = slice(weights.indices.min(), weights.indices.max() + 1)
        return weights[:, used].astype(dtype), used


class StoredFields(Contender):
    """A spline in time, and a spline or radial basis functions across the runs.

    Its forecast is the last snapshot.
    """

    library = "stored fields"

    @classmethod
    def _blends(cls, problem):
        return [*_DEGREES, *_KERNELS] if problem.n_parameters == 1 else _KERNELS

    @classmethod
    def starts(cls, problem):
        return [{**QUINTIC_BLEND, "across": cls._blends(problem)[0]}]

    @classmethod
    def axes(cls, problem, start):
        across = options("across", cls._blends(problem))
        return [options("in_time", _DEGREES), options("scale", problem.scales), across]

    def fit(self, runs):
        self.scale = UnitScale(runs.parameters, self.settings["scale"])
        points, values, name = self.scale(runs.parameters), runs.fields, self.settings["across"]
        if name in _DEGREES:
            self.across = _Spline(points[:, 0], name)
            stacked = values.reshape(len(values), -1)
            values = self.across.coefficients(points[:, 0], stacked).reshape(values.shape)
        else:
            self.across = RBFInterpolator(points, np.eye(len(points)), kernel=name)
        self.along = _Spline(runs.times, self.settings["in_time"])
        self.coefficients = self.along.coefficients(runs.times, values)
        return self

    def predict(self, times, parameters):
        point, dtype = self.scale(parameters), self.coefficients.dtype
        if isinstance(self.across, _Spline):
            sparse, runs = self.across.weights(point, dtype)
            across = sparse.toarray()[0]
        else:
            across, runs = self.across(point[None])[0].astype(dtype), slice(None)
        along, steps = self.along.weights(times, dtype)
        block = self.coefficients[runs, steps]
        blend = across @ block.reshape(len(block), -1)
        return along @ blend.reshape(block.shape[1:])

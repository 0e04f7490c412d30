"""Interpolation of the stored fields, with no reduction at all."""

import numpy as np
from scipy.interpolate import BSpline, make_interp_spline

from peers.contender import Contender, UnitScale, options


class StoredFields(Contender):
    """A linear or cubic spline in time and in the parameter. Its forecast is the last snapshot."""

    library = "stored fields"

    @classmethod
    def starts(cls, problem):
        return [{"time_degree": 3, "parameter_degree": 3, "scale": "linear"}]

    @classmethod
    def axes(cls, problem, start):
        degrees = [options(name, [3, 1]) for name in ("time_degree", "parameter_degree")]
        return [options("scale", problem.scales), *degrees]

    def fit(self, runs):
        self.scale = UnitScale(runs.parameters, self.settings["scale"])
        self.splines, values = [], runs.fields
        for axis, (points, degree) in enumerate(
            [
                (self.scale(runs.parameters), self.settings["parameter_degree"]),
                (runs.times, self.settings["time_degree"]),
            ]
        ):
            spline = make_interp_spline(points, np.eye(len(points)), degree)
            self.splines.append((spline.t, degree))
            if degree > 1:  # The coefficients of a linear spline are the snapshots themselves.
                stacked = values.reshape(len(values), -1) if axis == 0 else values
                values = (spline.c.astype(values.dtype) @ stacked).reshape(values.shape)
        self.coefficients = values
        return self

    def _weights(self, axis, points):
        """Give sparse weights, and the slice of the coefficients that they apply to."""
        knots, degree = self.splines[axis]
        weights = BSpline.design_matrix(np.clip(points, knots[0], knots[-1]), knots, degree)
        used = slice(weights.indices.min(), weights.indices.max() + 1)
        return weights[:, used].astype(self.coefficients.dtype), used

    def predict(self, times, parameter):
        across, runs = self._weights(0, [self.scale(parameter)])
        along, steps = self._weights(1, times)
        block = self.coefficients[runs, steps]
        blend = across.toarray()[0] @ block.reshape(len(block), -1)
        return along @ blend.reshape(block.shape[1:])

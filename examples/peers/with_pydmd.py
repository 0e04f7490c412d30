"""PyDMD's ParametricDMD, with one DMD a run ("partitioned") or one for all ("monolithic").

It predicts at whole time steps, so other times come from a cubic spline of its coefficients.
Those are expanded in one matrix product, which is quicker than its ``reconstructed_data``.
"""

import contextlib
import itertools

import ezyrb
import numpy as np
from pydmd import DMD, HODMD, ParametricDMD

from peers.contender import Clock, Stepper, UnitScale, options
from peers.with_ezyrb import WithEzyrbPOD

_DELAYS = (1, 2, 4, 8, 16, 24, 40, 60)
# The optimal hard threshold, shares of the energy, and no truncation.
_TRUNCATIONS = (0, 1 - 1e-5, 1 - 1e-8, 1 - 1e-12, -1)


class _Linear(ezyrb.Linear):
    """Keeps the axis of the queries, which ParametricDMD needs and EZyRB drops if it is of 1."""

    def predict(self, new_point):
        return super().predict(new_point).reshape(len(new_point), -1)


_INTERPOLANTS = {
    "Linear": _Linear,
    **{
        f"RBF {kernel}": lambda kernel=kernel: ezyrb.RBF(kernel)
        for kernel in ("thin_plate_spline", "cubic", "quintic")
    },
    **{
        f"RBF {kernel} {epsilon}": lambda kernel=kernel, epsilon=epsilon: ezyrb.RBF(
            kernel, epsilon=epsilon
        )
        for kernel in ("multiquadric", "inverse_multiquadric", "gaussian")
        for epsilon in (0.5, 1, 2, 4, 8)
    },
}


class PyDMD(WithEzyrbPOD, Stepper):
    """POD, then DMD or HODMD, then interpolation across the parameter."""

    library = "PyDMD"
    free = ("interpolant", "scale")

    @classmethod
    def starts(cls, problem):
        shared = {"centred": True, "scale": "linear", "interpolant": "Linear"}
        shared.update(opt=True, exact=True)
        # All runs together have so many variables that they need no delay, only a truncation.
        return [
            {**shared, "layout": "monolithic", "rank": 100, "d": 1, "svd_rank": 1 - 1e-8},
            {**shared, "layout": "partitioned", "rank": 40, "d": 4, "svd_rank": -1},
            {**shared, "layout": "partitioned", "rank": 100, "d": 2, "svd_rank": -1},
        ]

    @classmethod
    def axes(cls, problem, start):
        return [
            options("svd_rank", _TRUNCATIONS),
            options("d", [d for d in _DELAYS if d <= 0.6 * problem.n_times]),
            options("centred", [True, False]),
            options("opt", [True, False]),
            options("exact", [True, False]),
        ]

    @classmethod
    def trials(cls, settings, problem, ranks):
        # Interpolation across the parameter is linear in the runs, so one forecast serves all.
        basis = problem.basis(settings)
        runs, X = basis.runs(settings["rank"]), basis.val.X
        model = cls(settings).fit(runs)
        times, time_of_row = np.unique(X[:, 0], return_inverse=True)
        at_times = np.ascontiguousarray(model.clock.sample(model.runs_at_steps, times))
        points, point_of_row = np.unique(X[:, 1:], axis=0, return_inverse=True)
        trials = []
        for name, scale in itertools.product(_INTERPOLANTS, problem.scales):
            unit, interpolant = UnitScale(runs.parameters, scale), _INTERPOLANTS[name]()
            error = np.nan
            with contextlib.suppress(np.linalg.LinAlgError):
                interpolant.fit(unit(runs.parameters), np.eye(len(runs.parameters)))
                blends = interpolant.predict(unit(points)) @ at_times
                error = basis.val.error(blends[time_of_row, point_of_row.ravel()])
            trials.append(({**settings, "interpolant": name, "scale": scale}, error))
        return trials

    def _dmd(self):
        shared = {name: self.settings[name] for name in ("svd_rank", "opt", "exact")}
        if self.settings["d"] == 1:
            return DMD(**shared)
        return HODMD(d=self.settings["d"], svd_rank_extra=-1, **shared)

    def fit(self, runs):
        snapshots = self._prepare(runs).reshape(runs.fields.shape).transpose(0, 2, 1)
        is_partitioned = self.settings["layout"] == "partitioned"
        dmd = [self._dmd() for _ in runs.parameters] if is_partitioned else self._dmd()
        interpolant = _INTERPOLANTS[self.settings["interpolant"]]()
        self.model = ParametricDMD(dmd, self.pod, interpolant, light=True)
        self.model.fit(snapshots, self.scale(runs.parameters))
        self.clock = Clock(runs.times)
        return self

    def _ask(self, first, last, points=None):
        self.model.dmd_time["t0"], self.model.dmd_time["tend"] = first, last
        if points is not None:
            self.model.parameters = points
        return self.model

    def runs_at_steps(self, first, last):
        """Every training run's coefficients, of shape (n_steps, n_runs, rank)."""
        return self._ask(first, last).forecasted_modal_coefficients.real.transpose(2, 0, 1)

    def at_steps(self, first, last, points):
        coefficients = self._ask(first, last, points).interpolated_modal_coefficients
        return coefficients.real.transpose(2, 0, 1)

    def reconstructed_data(self, parameters):
        """One trajectory, by the property that PyDMD documents for it."""
        return self._ask(0, self.clock.last, self.scale(parameters[None])).reconstructed_data

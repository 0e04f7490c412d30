"""opinf and PyDMD's DMDc on runs with inputs. Each gives a function that simulates one run.

Both get the inputs at both ends of a step, any parameter as one more input, and delays that are
filled with the first state.
"""

import itertools

import numpy as np
import opinf
from pydmd import DMDc


def _delayed(values, n_delay):
    padded = np.vstack([values[[0] * (n_delay - 1)], values])
    return np.hstack([padded[lag:][: len(values)] for lag in reversed(range(n_delay))])


def _controls(inputs, n_delay):
    return np.hstack([inputs[1:], _delayed(inputs, n_delay)[:-1]])


def dmdc_settings(n_variables):
    """The delays and the truncations to search."""
    delays = (1, 2, 4, 8, 16) if n_variables < 4 else (1, 2, 4)
    return [{"n_delay": d, "rank": rank} for d in delays for rank in (-1, 0.999999, 0.9999)]


def fit_dmdc(states, inputs, n_delay, rank):
    """DMDc takes one trajectory, so each join of two runs gets an input of its own to absorb it."""
    snapshots = np.vstack([_delayed(run, n_delay) for run in states])
    blocks = [np.column_stack([_controls(run, n_delay), np.ones(len(run) - 1)]) for run in inputs]
    width = blocks[0].shape[1]
    controls = np.vstack([np.pad(block, ((0, 1), (0, len(blocks) - 1))) for block in blocks])[:-1]
    joins = np.cumsum([len(run) for run in states])[:-1] - 1
    controls[joins, width + np.arange(len(joins))] = 1e3 * np.abs(snapshots).max()
    dmd = DMDc(svd_rank=-1, svd_rank_omega=rank).fit(snapshots.T, controls.T)
    step = dmd.basis @ dmd.operator.as_numpy_array @ dmd.basis.T

    def simulate(first, signals):
        path = [np.tile(first, n_delay)]
        for control in _controls(signals, n_delay):
            path.append(step @ path[-1] + dmd.B[:, :width] @ np.r_[control, 1])
        return np.real(path)[:, : len(first)]

    return simulate


def opinf_settings(n_variables):
    """The operators, ranks, delays and ridges to search."""
    forms = [("cAB", n_variables, delay) for delay in (1, 2, 4, 8, 16) if delay * n_variables < 100]
    forms += [("cAHBN", rank, 1) for rank in {min(n_variables, r) for r in (3, 8, 24)}]
    forms += [("cAHGBN", rank, 1) for rank in {min(n_variables, r) for r in (2, 4, 8)}]
    ridges = np.logspace(-8, 2, 11)
    return [
        {"operators": operators, "rank": rank, "n_delay": n_delay, "ridge": ridge}
        for (operators, rank, n_delay), ridge in itertools.product(forms, ridges)
    ]


def fit_opinf(states, inputs, operators, rank, n_delay, ridge):
    """A discrete model of the leading `rank` variables."""
    has_inputs = inputs[0].shape[1] > 0
    operators = operators if has_inputs else operators.replace("B", "").replace("N", "")
    runs = [_delayed(run[:, :rank], n_delay) for run in states]
    now, later = (np.vstack([run[rows] for run in runs]).T for rows in (np.s_[:-1], np.s_[1:]))
    controls = np.vstack([_controls(run, n_delay) for run in inputs]).T if has_inputs else None
    model = opinf.models.DiscreteModel(operators, solver=opinf.lstsq.L2Solver(ridge))
    model.fit(now, later, controls)

    def simulate(first, signals):
        driving = _controls(signals, n_delay).T if has_inputs else None
        path = model.predict(np.tile(first[:rank], n_delay), len(signals), driving).T
        return np.pad(path[:, :rank], ((0, 0), (0, len(first) - rank)))

    return simulate


PEERS = {"opinf": (opinf_settings, fit_opinf), "DMDc": (dmdc_settings, fit_dmdc)}

"""Checking the runs, splitting them for validation, and deciding which simulation to run next."""

from sklrom.model_selection._next_run import leave_one_run_out, rank_candidates
from sklrom.model_selection._split import ForecastSplit, LeaveParameterOut
from sklrom.screening._bad_runs import find_bad_runs

__all__ = [
    "ForecastSplit",
    "LeaveParameterOut",
    "find_bad_runs",
    "leave_one_run_out",
    "rank_candidates",
]

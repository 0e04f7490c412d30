"""Splitting runs for validation, and deciding which simulation to run next."""

from sklrom.model_selection._next_run import leave_one_run_out, rank_candidates
from sklrom.model_selection._split import ForecastSplit, LeaveParameterOut

__all__ = ["ForecastSplit", "LeaveParameterOut", "leave_one_run_out", "rank_candidates"]

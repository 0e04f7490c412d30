"""Export of an `OperatorRegressor` as a unit for co-simulation by FMI 2.0."""

"""What each dimension of an xarray object is: snapshots, channels or the grid."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from sklrom._core.optional import require
from sklrom.io._errors import as_names, field_names, listing, unknown
from sklrom.io._times import USUAL_NAMES, is_marked_as_time


@dataclass(frozen=True)
class Layout:
    """An xarray object, sorted into the parts of `X` and `y`."""

    columns: dict[str, Any]  # the DataArrays of time and of each parameter
    fields: dict[Any, Any]  # the DataArray of each field
    sample_dims: list[Any]  # time varies fastest
    channel_dim: str | None
    grid_dims: list[Any]

    def snapshot_dims(self, field: Any) -> list[Any]:
        """The dimensions of one snapshot of a field, in the order of `y`."""
        has_channels = self.channel_dim in self.fields[field].dims
        return [self.channel_dim] * has_channels + self.grid_dims


def _find_time(data: Any, variables: dict[Any, Any], source: str) -> str:
    def holds_times(variable: Any) -> bool:
        is_cftime = variable.dtype == object and hasattr(variable.values.flat[0], "calendar")
        return variable.dtype.kind in "Mm" or is_cftime or is_marked_as_time(variable.attrs)

    vectors = {name: v for name, v in variables.items() if v.ndim == 1 and v.size}
    found = [name for name in USUAL_NAMES if name in data.dims or name in vectors]
    found = found or [name for name in USUAL_NAMES if name in data.coords]
    found = found or [name for name, variable in vectors.items() if holds_times(variable)]
    if len(found) != 1:
        names = list(dict.fromkeys([*data.dims, *data.coords]))
        raise ValueError(
            f"Cannot tell which of {listing(names)} in {source} is the time. Name it as time=."
        )
    return found[0]


def _find_fields(data: Any, names: list[str] | None, columns: dict[str, Any], source: str) -> Any:
    if not hasattr(data, "data_vars"):
        if names not in (None, [data.name]):
            raise ValueError(
                f"field={names} selects variables of a Dataset, but {source} is the DataArray "
                f"{data.name!r}. Leave field out."
            )
        return {data.name: data}
    for name in names or ():
        if name not in data.data_vars:
            raise unknown("field", name, list(data.data_vars), source)
    time_name, time = next(iter(columns.items()))
    stated = [{**variable.encoding, **variable.attrs} for variable in data.variables.values()]
    others = {*columns, *(str(one.get(key)) for one in stated for key in ("bounds", "climatology"))}
    names = names or [
        name
        for name, variable in data.data_vars.items()
        if name not in others and set(time.dims) <= set(variable.dims)
    ]
    if not names:
        raise ValueError(
            f"No variable of {source} depends on {time_name!r}. It has {listing(data.data_vars)}."
        )
    return {name: data[name] for name in names}


def find_layout(
    data: Any,
    source: str,
    field: str | Sequence[str] | None,
    time: str | None,
    parameters: str | Sequence[str],
    channel_dim: str | None,
) -> Layout:
    """Check the arguments that `from_xarray` and `to_xarray` share."""
    xarray = require("xarray", "io")
    if not isinstance(data, xarray.DataArray | xarray.Dataset):
        raise TypeError(
            f"{source} must be an xarray DataArray or Dataset, got {type(data).__name__}."
        )
    if not isinstance(time, str | None):
        raise TypeError(f"time must be the name of a coordinate, got {time!r}.")
    variables = dict(data.variables if isinstance(data, xarray.Dataset) else data.coords.variables)
    time = _find_time(data, variables, source) if time is None else time
    if time not in variables and time not in data.dims:
        raise unknown("time", time, list(dict.fromkeys([*data.dims, *variables])), source)
    columns = {time: data[time]}
    for name in as_names(parameters, "parameters"):
        if name in data.dims and name not in variables:
            raise ValueError(
                f"The dimension {name!r} of {source} has no values to use as a parameter. Give it "
                "some with assign_coords, or name the coordinates along it as parameters=."
            )
        if name not in variables:
            raise unknown("parameters", name, variables, source)
        if name == time or (columns[time].ndim and set(columns[time].dims) <= set(data[name].dims)):
            raise ValueError(
                f"The parameter {name!r} varies with {time!r}, but a parameter is constant along "
                "a trajectory. Take it out of parameters=."
            )
        columns[name] = data[name]

    run_dims = [dim for column in list(columns.values())[1:] for dim in column.dims]
    sample_dims = list(dict.fromkeys([*run_dims, *columns[time].dims]))
    fields = _find_fields(data, field_names(field), columns, source)
    free = {}
    for name, array in fields.items():
        if absent := [dim for dim in sample_dims if dim not in array.dims]:
            raise ValueError(
                f"Field {name!r} of {source} does not depend on {listing(absent)}. Choose the "
                "fields that do with field=."
            )
        free[name] = [dim for dim in array.dims if dim not in sample_dims]
    available = list(dict.fromkeys(dim for dims in free.values() for dim in dims))
    if channel_dim is not None and channel_dim not in available:
        raise unknown("channel_dim", str(channel_dim), available, f"a snapshot of {source}")
    grids = {name: [dim for dim in dims if dim != channel_dim] for name, dims in free.items()}
    if len({frozenset(dims) for dims in grids.values()}) > 1:
        raise ValueError(
            f"Fields become channels only on the same grid, but those of {source} have the "
            f"dimensions {grids}. Choose fields that match with field=, or name a dimension of "
            "components as channel_dim=."
        )
    return Layout(columns, fields, sample_dims, channel_dim, next(iter(grids.values())))

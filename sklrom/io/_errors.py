"""Errors that name the file, and what it holds."""

import inspect
import warnings
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager
from difflib import get_close_matches
from numbers import Integral
from pathlib import Path

_MAX_LISTED = 50
# Of XML elements, HDF5 groups and MATLAB structs. Real files stay under 10.
MAX_DEPTH = 100


def warn(message: str, category: type[Warning] = UserWarning) -> None:
    """Warn at the first caller outside this folder."""
    frame, level = inspect.currentframe(), 1
    while frame and Path(frame.f_code.co_filename).is_relative_to(Path(__file__).parent):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def warn_if_unended(path: Path, last_byte: bytes) -> None:
    """A text file that stops without a line break may stop inside a number."""
    if not last_byte.isspace():
        warn(
            f"'{path}' does not end with a line break, so it may be truncated inside its last "
            "number. Copy or write it again, or add the line break if it is whole."
        )


def unreadable(path: Path, kind: str, cause: object) -> ValueError:
    """The error for a file that its library cannot read."""
    return ValueError(
        f"Cannot read '{path}' as {kind}: {str(cause).strip().rstrip('.')}. The file may be "
        "truncated, damaged or of another format; copy or write it again."
    )


@contextmanager
def reading(path: Path, kind: str) -> Iterator[None]:
    """Name `path` in whatever a library raises on it: each has its own exceptions."""
    try:
        yield
    except (FileNotFoundError, PermissionError, ImportError):
        raise
    except MemoryError as error:
        raise MemoryError(f"'{path}' is too large for the memory, or damaged: {error}") from error
    except Exception as error:
        raise unreadable(path, kind, str(error) or type(error).__name__) from error


def listing(names: Collection[object]) -> str:
    """Quote `names` for a message."""
    quoted = [f"{name!r:.200}" for name in names]
    if len(quoted) > _MAX_LISTED:
        return f"{', '.join(quoted[:_MAX_LISTED])} and {len(quoted) - _MAX_LISTED} more"
    return ", ".join(quoted) or "nothing"


def unknown(argument: str, name: str, names: Collection[object], source: str) -> ValueError:
    """The error for a name that `source` does not hold."""
    close = get_close_matches(name, [str(other) for other in names], n=1)
    hint = f" Did you mean {close[0]!r}?" if close else ""
    return ValueError(f"{argument}={name!r} is not in {source}, which has {listing(names)}.{hint}")


def check_integer(argument: str, value: object) -> None:
    """Raise unless `value` is an integer or None."""
    if value is not None and (isinstance(value, bool) or not isinstance(value, Integral)):
        raise TypeError(f"{argument} must be an integer or None, got {value!r}.")


def as_names(value: str | Sequence[str], argument: str) -> list[str]:
    """Turn one name or several into a list."""
    names = list(value) if isinstance(value, Collection) and not isinstance(value, str) else [value]
    # A set would put the channels in an order that changes from one process to the next.
    if isinstance(value, set | frozenset) or not all(isinstance(name, str) for name in names):
        raise TypeError(f"{argument} must be a name or a list of names, got {value!r}.")
    if len(set(names)) < len(names):
        raise ValueError(f"{argument}={value!r} repeats a name. Give each name once.")
    return [str(name) for name in names]


def field_names(field: str | Sequence[str] | None) -> list[str] | None:
    """Turn the argument `field` into a list, or None for the default."""
    names = None if field is None else as_names(field, "field")
    if names == []:
        raise ValueError(f"field={field!r} is empty. Give at least one name.")
    return names


def only_field(candidates: Collection[str], names: Collection[str], source: str) -> list[str]:
    """The field to read when none is named."""
    if len(candidates) != 1:
        raise ValueError(
            f"Cannot tell which field to read from {source}, which has {listing(names)}. "
            "Pass a name, or a list of names, as field=."
        )
    return list(candidates)

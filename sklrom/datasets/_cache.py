"""The folder of finished runs: one NumPy archive a run, named after its settings."""

import hashlib
import json
import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sklrom._core.optional import require
from sklrom.datasets._splits import Run


def cache_folder(cache_dir: Any) -> Path | None:
    """Give the folder that `cache_dir` stands for, or None if caching is off."""
    if cache_dir is False:
        return None
    if cache_dir is None:
        cache_dir = os.environ.get("SKLROM_CACHE")
        if not cache_dir:
            cache_dir = require("platformdirs", "datasets").user_cache_dir("sklrom", False)
    if not isinstance(cache_dir, str | os.PathLike):
        raise TypeError(
            f"cache_dir={cache_dir!r} is not a path. Pass a folder, None for the default folder, "
            "or False to turn caching off."
        )
    return Path(cache_dir).expanduser()


def file_name(name: str, version: int, shape: tuple[int, int], run: Run) -> str:
    """Name a run's file after everything that decides its contents."""
    settings = json.dumps([name, version, shape, run.parameter, run.times.tolist()])
    digest = hashlib.sha256(settings.encode()).hexdigest()[:20]
    return f"{name}-{shape[0]}x{shape[1]}-{run.parameter:g}-{digest}.npz"


def load(path: Path, shape: tuple[int, ...]) -> NDArray | None:
    """Read a run's snapshots, or give None if the file is absent, damaged or of another shape."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            snapshots = archive["snapshots"]  # reading a member verifies its checksum
    except Exception:  # damage surfaces as a dozen types, from zipfile, zlib, tokenize and NumPy
        return None
    return snapshots if snapshots.shape == shape and snapshots.dtype == np.float32 else None


def save(path: Path, snapshots: NDArray) -> None:
    """Write a run's snapshots, so that a reader finds either the whole file or none."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_suffix(f".{uuid.uuid4().hex}.partial")
    try:
        with partial.open("xb") as file:
            np.savez(file, snapshots=snapshots)
        partial.replace(path)
    finally:
        with suppress(OSError):
            partial.unlink()

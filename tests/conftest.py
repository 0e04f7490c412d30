import os
from pathlib import Path

# Tests run side by side on small arrays, where threads only get in each other's way.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import numpy as np
import pytest
from hypothesis import settings

from sklrom import make_queries

ROOT = Path(__file__).resolve().parents[1]

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def root():
    return ROOT


@pytest.fixture(scope="session")
def shared_data():
    """The folder of data that others produced, which is not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the folder of outside data is absent")
    return folder


@pytest.fixture(scope="session")
def wave():
    """A decaying wave on 24 points, of rank 2, as a function of X."""

    def field(X):
        t, m = X[:, :1], X[:, 1:2]
        return (1 + m) * np.exp(-0.1 * m * t) * np.sin(np.linspace(0, 6, 24) - 2 * t)

    return field


@pytest.fixture
def runs(wave):
    """Five runs of the wave, of 31 steps each."""
    X = make_queries(np.linspace(0, 3, 31), np.linspace(1, 2, 5))
    return X, wave(X)


@pytest.fixture
def write_openfoam_case():
    """Gives a function that writes a case of two cubes side by side. Only U is a vector."""

    def write_case(folder, fields):
        def write(name, kind, body):
            path = folder / name
            path.parent.mkdir(parents=True, exist_ok=True)
            header = f"FoamFile {{ version 2.0; format ascii; class {kind}; object {path.name}; }}"
            path.write_text(f"{header}\n{body}\n")

        points = " ".join(f"({x} {y} {z})" for z in (0, 1) for y in (0, 1) for x in (0, 1, 2))
        faces = (
            "4(1 4 10 7) 4(0 6 9 3) 4(0 1 7 6) 4(3 9 10 4) 4(0 3 4 1) 4(6 7 10 9) "
            "4(2 5 11 8) 4(1 2 8 7) 4(4 10 11 5) 4(1 4 5 2) 4(7 8 11 10)"
        )
        write("system/controlDict", "dictionary", "deltaT 1; writeInterval 1;")
        write("constant/polyMesh/points", "vectorField", f"12({points})")
        write("constant/polyMesh/faces", "faceList", f"11({faces})")
        write("constant/polyMesh/owner", "labelList", "11(0 0 0 0 0 0 1 1 1 1 1)")
        write("constant/polyMesh/neighbour", "labelList", "1(1)")
        patches = "1(walls { type wall; nFaces 10; startFace 1; })"
        write("constant/polyMesh/boundary", "polyBoundaryMesh", patches)
        for name, values in fields.items():
            kind, wall = ("Vector", "(9 9 9)") if name.endswith("U") else ("Scalar", "9")
            boundary = f"boundaryField {{ walls {{ type fixedValue; value uniform {wall}; }} }}"
            body = f"dimensions [0 0 0 0 0 0 0];\ninternalField {values};\n{boundary}"
            write(name, f"vol{kind}Field", body)
        return folder

    return write_case

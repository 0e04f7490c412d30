"""The files of a unit: its description, its source and its binary."""

import os
import shlex
import shutil
import subprocess
import uuid
from importlib import resources
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np

from sklrom._core.optional import require
from sklrom._core.version import __version__
from sklrom.export._fmu._variables import Variables
from sklrom.export._graph._c_writer import CWriter, c_array, c_number, c_string
from sklrom.interpolation._export._formula import Formula
from sklrom.operators._inputs import STRAY
from sklrom.operators._stepper import SPLINE_REACH, Stepper, spline_weights

# `fmi.c` includes the other one, and `model.h`, which is generated.
_MAIN, _FIXED_SOURCES = "fmi.c", ("fmi.c", "simulation.h")


def model_source(
    stepper: Stepper, observe: Formula, variables: Variables, origin: float | None
) -> str:
    """Write all that depends on the model. A run starts at `origin`, or with the simulation."""
    writer, n_parameters, n_inputs = CWriter(), len(variables.parameters), len(variables.inputs)
    writer.function("model_start", stepper.start, parameters=n_parameters, inputs=n_inputs)
    writer.function("model_advance", stepper.advance, state=stepper.size, inputs=n_inputs)
    writer.function("model_outputs", observe, variables=stepper.n_variables)
    writer.function("spline_weights", spline_weights, place=1)
    macros = {
        "N_PARAMETERS": n_parameters,
        "N_INPUTS": n_inputs,
        "N_OUTPUTS": len(variables.outputs),
        "N_VARIABLES": stepper.n_variables,
        "STATE_SIZE": stepper.size,
        "WORK_SIZE": writer.work_size,
        "SPLINE_REACH": SPLINE_REACH,
        "TIME_STEP": c_number(stepper.simulator.step),
        "HAS_ORIGIN": int(origin is not None),
        "ORIGIN": f"({c_number(origin or 0.0)})",
    }
    slack = np.ptp(variables.ranges, axis=0) * np.r_[[1e-6] * n_parameters, [STRAY] * n_inputs]
    slack += 1e-7 * np.abs(variables.ranges).max(axis=0)
    arrays = {"DEFAULTS": variables.defaults, "SLACK": slack}
    arrays |= {"LOW": variables.ranges[0], "HIGH": variables.ranges[1]}
    # In a message of FMI, a single # would begin a reference to a variable.
    names = [c_string(name.replace("#", "##")) for name in variables.parameters + variables.inputs]
    parts = [
        "\n".join(f"#define {name} {value}" for name, value in macros.items()),
        c_array("char *const NAMES", names),
        *(c_array(f"double {name}", [*map(c_number, own)]) for name, own in arrays.items()),
        writer.source,
    ]
    return "\n\n".join(parts) + "\n"


def _description(
    names: tuple[str, str], guid: str, variables: Variables, summary: str, times: dict[str, float]
) -> ElementTree.ElementTree:
    add = ElementTree.SubElement
    root = ElementTree.Element(
        "fmiModelDescription",
        fmiVersion="2.0",
        modelName=names[0],
        guid=guid,
        description=summary,
        generationTool=f"sklrom {__version__}",
        variableNamingConvention="flat",
    )
    abilities = ["HandleVariableCommunicationStepSize", "InterpolateInputs"]
    abilities += ["GetAndSetFMUstate", "SerializeFMUstate"]
    unit = add(
        root, "CoSimulation", {f"can{a}": "true" for a in abilities}, modelIdentifier=names[1]
    )
    add(add(unit, "SourceFiles"), "File", name=_MAIN)
    categories = add(root, "LogCategories")
    for category in ("logStatusWarning", "logStatusError"):
        add(categories, "Category", name=category)
    add(root, "DefaultExperiment", {key: repr(float(time)) for key, time in times.items()})
    listed, n_given = add(root, "ModelVariables"), len(variables.defaults)
    for number, name in enumerate(variables.names):
        variable = add(listed, "ScalarVariable", name=name, valueReference=str(number))
        value = add(variable, "Real")
        if number >= n_given:
            variable.attrib.update(causality="output", variability="continuous")
            continue
        if number < len(variables.parameters):
            variable.attrib.update(causality="parameter", variability="fixed")
        else:
            variable.attrib.update(causality="input", variability="continuous")
        low, high = variables.ranges[:, number]
        variable.set("description", f"Trained from {low:.6g} to {high:.6g}")
        value.set("start", repr(float(variables.defaults[number])))
    structure = add(root, "ModelStructure")
    on_parameters = " ".join(str(1 + number) for number in range(len(variables.parameters)))
    for kind, more in ("Outputs", {}), ("InitialUnknowns", {"dependencies": on_parameters}):
        unknowns = add(structure, kind)
        for number in range(n_given, len(variables.names)):
            add(unknowns, "Unknown", more, index=str(1 + number))
    ElementTree.indent(root)
    return ElementTree.ElementTree(root)


def write_sources(
    folder: Path, names: tuple[str, str], source: str, variables: Variables, *more: Any
) -> None:
    """Write a unit without a binary. Its `names` are one for people, and one for C."""
    guid = f"{{{uuid.uuid5(uuid.NAMESPACE_OID, repr((names, variables.names, source)))}}}"
    (sources := folder / "sources").mkdir()
    for name in _FIXED_SOURCES:
        (sources / name).write_bytes((resources.files(__package__) / name).read_bytes())
    head = f"/* Generated by sklrom {__version__}. */\n\n"
    head += f'#define MODEL_PREFIX {names[1]}_\n#define GUID "{guid}"\n'
    (sources / "model.h").write_text(head + source, "ascii")
    description = _description(names, guid, variables, *more)
    description.write(folder / "modelDescription.xml", "UTF-8", xml_declaration=True)


def find_compiler() -> list[str] | None:
    """Give the command that the variable CC names, or else a usual one, if there is any."""
    if "CC" in os.environ:
        return shlex.split(os.environ["CC"], posix=os.name != "nt") or None
    return next(([found] for name in ("cc", "gcc", "clang") if (found := shutil.which(name))), None)


def compile_binary(folder: Path, identifier: str, compiler: list[str]) -> None:
    """Add the binary for this platform to the unit in `folder`."""
    fmpy = require("fmpy", "export")
    (binaries := folder / "binaries" / fmpy.platform).mkdir(parents=True)
    headers = Path(fmpy.__file__).parent / "c-code"
    command = [*compiler, "-std=c99", "-O2", "-shared", "-fPIC", f"-I{headers}"]
    command += ["-DFMI2_OVERRIDE_FUNCTION_PREFIX", str(folder / "sources" / _MAIN), "-lm", "-o"]
    command += [str(binaries / f"{identifier}{fmpy.sharedLibraryExtension}")]
    try:
        subprocess.run(command, capture_output=True, text=True, errors="replace", check=True)
    except (OSError, subprocess.CalledProcessError) as error:
        raise RuntimeError(
            f"The C compiler {compiler[0]!r} failed, so no file was written. Set the environment "
            "variable CC to a compiler that takes the options of gcc, or to an empty string for a "
            f"unit with only its source.\n{str(getattr(error, 'stderr', error))[-2000:]}"
        ) from None

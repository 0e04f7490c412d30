"""Fitted models as files that run without Python. It needs the `export` extra."""

from sklrom.export._fmu._export import to_fmu
from sklrom.export._onnx import to_onnx

__all__ = ["to_fmu", "to_onnx"]

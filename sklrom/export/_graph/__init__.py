"""Recording NumPy code as a graph, and writing that graph as ONNX or as C."""

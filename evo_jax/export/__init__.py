"""Writes a policy's circuit, from `controllers/circuit.py`, as an ONNX graph or as C."""

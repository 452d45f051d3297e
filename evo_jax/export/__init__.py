"""A trained policy as a circuit, and that circuit as an ONNX graph or as C."""

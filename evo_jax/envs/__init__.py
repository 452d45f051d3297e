"""Tasks, and the back ends that simulate them behind one batched protocol."""

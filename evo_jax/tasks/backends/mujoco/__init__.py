"""The `mujoco` back end: MuJoCo's C engine, batched over threads."""

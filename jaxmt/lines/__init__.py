"""A table in: one model of a sum of lines, which runs on the host and under `jit`."""

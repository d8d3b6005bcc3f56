"""A sweep under `jit` or `vmap`: pure steps on a table of fixed size."""

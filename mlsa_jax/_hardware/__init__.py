"""Where a run takes place: the CPU's cores, JAX's devices, the hosts of a cluster, and the memory of each device.

Nothing here knows what is drawn. `Hardware` in `hardware.py` is the record that the rest of the package passes around.
"""

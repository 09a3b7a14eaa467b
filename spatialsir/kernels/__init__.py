"""Numba code: arrays in, arrays out. Nothing here knows about models, meshes or files."""

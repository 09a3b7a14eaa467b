"""Mesh formats. Each reader returns a `RawMesh`, and raises `ValueError` for a damaged file."""

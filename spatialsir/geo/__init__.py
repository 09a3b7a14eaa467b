"""From an outline to a mesh, and from a census to a density on it."""

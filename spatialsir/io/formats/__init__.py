"""Mesh formats. Each reader returns a `RawMesh`, and raises `ValueError` for a damaged file.

They are parsed by hand because meshio (5.3) cannot be relied on with users' files. It calls
`sys.exit` on a file that it cannot read. It reads neither FreeFEM's .msh, nor Triangle's 2-D files,
nor VTK polydata, nor Gmsh files saved with `SaveAll`. And without a word it doubles the triangles
that are in two of Gmsh's physical groups, returns one piece of a VTU file that has two, and reads
Medit's version 1 in single precision.
"""

"""Files of meshes, which VTK reads."""

"""From the arguments of a call to a triangular system in independent normals."""

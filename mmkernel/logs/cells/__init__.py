"""The first stage: a file becomes a ``Table`` of cells, and a column of cells can become numbers."""

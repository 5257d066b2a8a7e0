"""The last stage: measurements meet the stations' positions, and become the contexts of a ``Log``."""

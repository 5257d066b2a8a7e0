"""Make the manual's tables and pictures.

``studies`` lists the scripts, and ``command`` runs them. ``origin`` says which code and machine made a table,
and ``pages`` puts the tables into the manual.
"""

"""Hold the package's results on a device against the CPU's, and time it there.

``plan`` lists the work and ``command`` hands it to a ``worker``, whose process alone imports torch.
``checks`` and ``timings`` measure the ``workloads`` and their ``stock`` rivals.
``report`` writes the tables.
"""

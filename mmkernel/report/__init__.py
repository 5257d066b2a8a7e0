"""Metrics, tables and pictures of a run."""

from mmkernel.report.outputs import write_outputs
from mmkernel.report.summary import summarise

__all__ = ["summarise", "write_outputs"]

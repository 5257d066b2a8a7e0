"""Metrics, tables and pictures of a run."""

from mmkernel.report.outputs import write_outputs
from mmkernel.report.summary import summarise
from mmkernel.report.table import COLUMNS, costs_table, plain_table, summary_table

__all__ = ["summarise", "write_outputs"]
_INTERNAL = ["COLUMNS", "costs_table", "plain_table", "summary_table"]

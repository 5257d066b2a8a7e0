"""Metrics, tables and pictures of a run, and means over seeds with their intervals.

Names load on first use, so a worker that only summarises does not wait for matplotlib.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import open_door

if TYPE_CHECKING:
    from mmkernel.report.charts import Line, Style, draw_against, nth_style, save_figure, tidy
    from mmkernel.report.intervals import interval, paired_differences
    from mmkernel.report.outputs import file_stems, write_outputs as write_outputs
    from mmkernel.report.summary import summarise as summarise
    from mmkernel.report.table import (
        COLUMNS,
        Column,
        SettingValue,
        costs_table,
        plain_table,
        setting_text,
        summary_table,
    )

open_door(__name__)

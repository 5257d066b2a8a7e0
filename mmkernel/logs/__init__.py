"""Users' files in, contexts out.

Start at ``read``, which shows the stages in order. A file becomes ``cells``, a ``plan`` says which column is
what, its rows become ``measurements``, ``repairs`` mend those, and ``contexts`` derives the five columns.
"""

from mmkernel.logs.cells.table import Source, Table, read_table, spell_lines
from mmkernel.logs.cells.values import numbers, texts
from mmkernel.logs.choices.scans import same_time, scan_times
from mmkernel.logs.contexts.doppler import doppler_hz
from mmkernel.logs.contexts.stations import read_stations
from mmkernel.logs.extras import AbsentColumnError
from mmkernel.logs.frame import Frame
from mmkernel.logs.names import key
from mmkernel.logs.options import ReadOptions
from mmkernel.logs.powers import is_power
from mmkernel.logs.read import read_log, read_query
from mmkernel.logs.results import Alternatives, Log, Query, Reading
from mmkernel.logs.summary import preview, summarise
from mmkernel.logs.traces import VEHICLE_COLUMNS, read_traces
from mmkernel.logs.write import write_csv

__all__ = ["Frame", "Log", "Query", "ReadOptions", "read_log", "read_query", "write_csv"]
_INTERNAL = [
    "VEHICLE_COLUMNS",
    "AbsentColumnError",
    "Alternatives",
    "Reading",
    "Source",
    "Table",
    "doppler_hz",
    "is_power",
    "key",
    "numbers",
    "preview",
    "read_stations",
    "read_table",
    "read_traces",
    "same_time",
    "scan_times",
    "spell_lines",
    "summarise",
    "texts",
]

"""Users' files in, contexts out.

Start at ``read``, which shows the stages in order. A file becomes ``cells``, a ``plan`` says which column is
what, its rows become ``measurements``, ``repairs`` mend those, and ``contexts`` derives the five columns.
"""

from mmkernel.basics import open_door
from mmkernel.logs.cells.table import Source, Table, read_table, spell_lines
from mmkernel.logs.cells.values import numbers, texts
from mmkernel.logs.choices.scans import same_time, scan_times
from mmkernel.logs.contexts.doppler import doppler_hz
from mmkernel.logs.contexts.stations import read_stations
from mmkernel.logs.extras import AbsentColumnError
from mmkernel.logs.frame import Frame as Frame
from mmkernel.logs.names import key
from mmkernel.logs.options import ReadOptions as ReadOptions
from mmkernel.logs.powers import is_power
from mmkernel.logs.read import read_log as read_log, read_query as read_query
from mmkernel.logs.results import Alternatives, Log as Log, Query as Query, Reading
from mmkernel.logs.summary import preview, summarise
from mmkernel.logs.traces import VEHICLE_COLUMNS, read_traces
from mmkernel.logs.write import write_csv as write_csv

open_door(__name__)

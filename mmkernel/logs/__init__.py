"""Users' files in, contexts out."""

from mmkernel.logs.extras import AbsentColumnError as AbsentColumnError
from mmkernel.logs.frame import Frame
from mmkernel.logs.log import Alternatives as Alternatives
from mmkernel.logs.log import Log, Query
from mmkernel.logs.log import Reading as Reading
from mmkernel.logs.motion import doppler_hz as doppler_hz
from mmkernel.logs.options import ReadOptions
from mmkernel.logs.placeholders import is_power as is_power
from mmkernel.logs.read import read_log, read_query
from mmkernel.logs.scans import same_time as same_time
from mmkernel.logs.scans import scan_times as scan_times
from mmkernel.logs.stations import read_stations as read_stations
from mmkernel.logs.summary import preview as preview
from mmkernel.logs.summary import summarise as summarise
from mmkernel.logs.table import Source as Source
from mmkernel.logs.table import read_table as read_table
from mmkernel.logs.table import spell_lines as spell_lines
from mmkernel.logs.write import write_csv

__all__ = ["Frame", "Log", "Query", "ReadOptions", "read_log", "read_query", "write_csv"]

"""Users' files in, contexts out."""

from mmkernel.logs.doppler import doppler_hz as doppler_hz
from mmkernel.logs.frame import Frame
from mmkernel.logs.log import read_log, read_query
from mmkernel.logs.options import ReadOptions
from mmkernel.logs.results import Log, Query
from mmkernel.logs.stations import read_stations as read_stations
from mmkernel.logs.table import read_table as read_table
from mmkernel.logs.write import write_csv

__all__ = ["Frame", "Log", "Query", "ReadOptions", "read_log", "read_query", "write_csv"]

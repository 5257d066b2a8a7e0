"""Opening, unpacking and atomically writing files. What their content means belongs elsewhere."""

from mmkernel.io.atomic import atomic_path, check_writable, write_json, writing
from mmkernel.io.nested import check_json_depth, local_name, xml_elements, xml_events
from mmkernel.io.opening import file_digest, read_bytes, read_unpacked, too_large
from mmkernel.io.paths import PathLike, cache_dir
from mmkernel.io.state import State, check_format, load_state, save_state
from mmkernel.io.text import as_utf8, first_text, open_text, printable

_INTERNAL = [
    "PathLike",
    "State",
    "as_utf8",
    "atomic_path",
    "cache_dir",
    "check_format",
    "check_json_depth",
    "check_writable",
    "file_digest",
    "first_text",
    "load_state",
    "local_name",
    "open_text",
    "printable",
    "read_bytes",
    "read_unpacked",
    "save_state",
    "too_large",
    "write_json",
    "writing",
    "xml_elements",
    "xml_events",
]

"""Opening, unpacking and atomically writing files. What their content means belongs elsewhere.

Names load on first use, so the command's help does not wait for NumPy.
"""

from typing import TYPE_CHECKING

from mmkernel.basics import open_door

if TYPE_CHECKING:
    from mmkernel.io.atomic import atomic_path, check_writable, write_json, writing
    from mmkernel.io.nested import check_json_depth, local_name, xml_elements, xml_events
    from mmkernel.io.opening import file_digest, read_bytes, read_unpacked, too_large
    from mmkernel.io.paths import PathLike, cache_dir
    from mmkernel.io.state import State, check_format, load_state, save_state
    from mmkernel.io.text import as_utf8, first_text, open_text, printable

open_door(__name__)

"""CSV that is safe to open in a spreadsheet."""

import pandas as pd

from mmkernel.errors import InputError
from mmkernel.files import PathLike, atomic_path
from mmkernel.logs.table import TEXT

_FORMULA = r"\s*[-+=@]|[\t\r]"
_HARMLESS = r"\s*(?:[-+]?[\d.,]+(?:[eE][-+]?\d+)?|-+)\s*"


def write_csv(path: PathLike, frame: pd.DataFrame) -> None:
    """Write UTF-8 CSV atomically, without the index. Text that looks like a formula gets a leading ``'``."""
    safe = frame.copy(deep=False)
    safe.columns = pd.Index(_as_text(pd.Series([str(name) for name in frame.columns])))
    plain = "".join(safe.columns).isascii()
    for at, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            text = _as_text(frame.iloc[:, at])
            safe.isetitem(at, text.array)
            plain &= not text.str.contains(r"[^\x00-\x7f]").any()
    try:
        with atomic_path(path) as scratch:
            # Excel needs a byte-order mark to take a file for UTF-8.
            encoding = "utf-8" if plain else "utf-8-sig"
            safe.to_csv(scratch, index=False, encoding=encoding, lineterminator="\n", compression=None)
    except OSError as error:
        raise InputError(f"cannot write {path}: {error.strerror or error}") from error


def _as_text(column: pd.Series) -> pd.Series:
    text = column.astype(TEXT).fillna("")
    risky = text.str.contains(f"^(?:{_FORMULA})") & ~text.str.fullmatch(_HARMLESS)
    return text.mask(risky, "'" + text)

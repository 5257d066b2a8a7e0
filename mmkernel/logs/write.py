"""CSV that is safe to open in a spreadsheet."""

import pandas as pd

from mmkernel.io import PathLike, atomic_path, writing
from mmkernel.logs.cells.table import TEXT

_FORMULA = r"\s*[-+=@]|[\t\r]"
_HARMLESS = r"\s*(?:[-+]?[\d.,]+(?:[eE][-+]?\d+)?|-+)\s*"


def write_csv(path: PathLike, frame: pd.DataFrame) -> None:
    """Write UTF-8 CSV atomically, without the index. Text that looks like a formula gets a leading ``'``."""
    safe = frame.copy(deep=False)
    safe.columns = pd.Index(_as_text(pd.Series([str(name) for name in frame.columns])))
    texts = [safe.columns.to_series()]
    for at, dtype in enumerate(frame.dtypes):
        if dtype.kind not in "biufmM":
            texts.append(_as_text(frame.iloc[:, at]))
            safe.isetitem(at, texts[-1].array)
    # Excel needs a byte-order mark to take a file for UTF-8; csv quotes a CR only if lines end with one.
    encoding = "utf-8-sig" if any(text.str.contains(r"[^\x00-\x7f]").any() for text in texts) else "utf-8"
    ending = "\r\n" if any(text.str.contains("\r").any() for text in texts) else "\n"
    with writing(path), atomic_path(path) as scratch:
        safe.to_csv(scratch, index=False, encoding=encoding, lineterminator=ending, compression=None)


def _as_text(column: pd.Series) -> pd.Series:
    text = column.astype(TEXT).fillna("")
    risky = text.str.contains(f"^(?:{_FORMULA})") & ~text.str.fullmatch(_HARMLESS)
    return text.mask(risky, "'" + text)

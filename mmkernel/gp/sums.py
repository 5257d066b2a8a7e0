"""Sums by index that come out the same on every run.

On a GPU, ``index_add_`` and ``scatter_add_`` add atomically, so the order of their terms, and with it their
rounding, is left to chance. Indexing with accumulation sorts the terms first. A CPU keeps their order anyway,
and there the atomic forms are the faster.
"""

from torch import Tensor


def add_at(totals: Tensor, rows: Tensor, terms: Tensor) -> Tensor:
    """Add each of ``n × …`` terms to its one of ``n`` rows of the ``totals``, in place."""
    if not totals.is_cpu:
        return totals.index_put_((rows,), terms, accumulate=True)
    return totals.scatter_add_(0, rows, terms) if totals.dim() == 1 else totals.index_add_(0, rows, terms)


def look_up(table: Tensor, rows: Tensor) -> Tensor:
    """``table[rows]`` for ``n`` rows. Its gradient is a sum by index, as repeatable as :func:`add_at`."""
    return table.index_select(0, rows) if table.is_cpu else table[rows]

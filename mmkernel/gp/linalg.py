"""The dense operations that the factor bank is built from. None reads a value back from the device."""

import torch
from torch import Tensor

ROW_STEP = 32
"""oneDNN compiles code for each new shape, so callers round the rows of :func:`product` up to this."""

_onednn_linear = getattr(torch.ops.mkldnn, "_linear_pointwise", None)


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``. Float32 on a CPU goes to oneDNN, which uses AVX-512 where torch's BLAS may not."""
    if _onednn_linear and a.is_cpu and a.dtype == torch.float32 and len(a) % ROW_STEP == 0:
        weights = b.T if b.is_contiguous() else b.T.contiguous()  # gaps in them cost a thousandfold
        return _onednn_linear(a, weights, None, "none", [], "")
    return a @ b


def gathered_product(vectors: Tensor, matrices: Tensor, slots: Tensor) -> Tensor:
    """``vectors[i] @ matrices[slots[i]]`` for ``q × n`` and ``S × n × m``, without copying a matrix."""
    count, length = vectors.shape
    steps = torch.arange(length, device=slots.device)
    rows = torch.add(steps, slots.unsqueeze(1), alpha=length).view(-1)
    starts = torch.arange(0, count * length, length, device=slots.device)
    return torch.embedding_bag(matrices.flatten(0, 1), rows, starts, per_sample_weights=vectors.reshape(-1))[
        0
    ]


def inverse_root(matrix: Tensor, indefinite: bool) -> tuple[Tensor, Tensor]:
    """``(R, pivots)`` for symmetric ``… × n × n``, with ``R matrix Rᵀ = diag(sign(pivots))``.

    ``R`` is the inverse Cholesky factor, and pivots are NaN where there is none. With ``indefinite``
    it comes from the slower eigendecomposition, which always exists.
    """
    if indefinite:
        pivots, vectors = torch.linalg.eigh(matrix)
        return vectors.mT * pivots.abs().rsqrt().unsqueeze(-1), pivots
    root, failed = torch.linalg.cholesky_ex(matrix)
    diagonal = root.diagonal(dim1=-2, dim2=-1)
    diagonal.masked_fill_(failed.bool().unsqueeze(-1), torch.nan)
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, identity, upper=False), diagonal.square()

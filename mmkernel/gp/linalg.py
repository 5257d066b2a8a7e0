"""The dense operations that the rest is built from. None reads a value back from the device."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cache, wraps
from typing import Any, ParamSpec, TypeVar

import torch
from scipy.linalg import blas, lapack
from torch import Tensor
from torch.nn.functional import embedding_bag

from mmkernel.kernels import eager

ROW_STEP = 32
"""oneDNN compiles code for each new shape, so callers round the rows of :func:`product` up to this."""
FLOOR = 1e-30
"""Added to a covariance, it is far below rounding and keeps a factorisation clear of slow subnormals."""

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")
_MATMULS: Any = (torch.backends.cuda.matmul, torch.backends.mkldnn.matmul)  # type: ignore[attr-defined]
_LEAST_SCIPY_ROWS = 128
_REDUCED = ("tf32", "bf16")


def full_precision(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Run without TF32 or bfloat16, which a program may have switched on for its networks.

    Their three decimal digits cannot hold a Schur complement, so pivots would go negative.
    """

    @wraps(function)
    def wrapped(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        reduced = _MATMULS[0].fp32_precision in _REDUCED or _MATMULS[1].fp32_precision in _REDUCED
        if not (reduced or torch.is_autocast_enabled("cuda") or torch.is_autocast_enabled("cpu")):
            return function(*args, **kwargs)
        with _ieee(), torch.autocast("cpu", enabled=False), torch.autocast("cuda", enabled=False):
            return function(*args, **kwargs)

    return wrapped


@contextmanager
def _ieee() -> Iterator[None]:
    """Torch has an older switch and a newer one, and refuses to read the older while the two disagree."""
    newer = [matmul.fp32_precision for matmul in _MATMULS]
    older = "highest"
    with suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    try:
        if older != "highest":
            torch.set_float32_matmul_precision("highest")
        for matmul in _MATMULS:
            matmul.fp32_precision = "ieee"
        yield
    finally:
        if older != "highest":
            torch.set_float32_matmul_precision(older)
        for matmul, precision in zip(_MATMULS, newer, strict=True):
            matmul.fp32_precision = "none"  # which follows the switch for all backends, as it may have done
            if matmul.fp32_precision != precision:
                matmul.fp32_precision = precision


def product(a: Tensor, b: Tensor) -> Tensor:
    """``a @ b``. Float32 on a CPU goes to oneDNN, which uses AVX-512 where torch's BLAS may not."""
    if a.is_cpu and a.dtype == torch.float32 and len(a) % ROW_STEP == 0 and _onednn_works():
        return _onednn_product(a, b)
    return a @ b


def _onednn_product(a: Tensor, b: Tensor) -> Tensor:
    weights = b.T if b.is_contiguous() else b.T.contiguous()  # gaps in them cost a thousandfold
    return torch.ops.mkldnn._linear_pointwise(a, weights, None, "none", [], "")


@cache
def _onednn_works() -> bool:
    """The call is private to torch, so it may be missing or have changed."""
    a = torch.arange(6, dtype=torch.float32, device="cpu").view(2, 3)
    try:
        return torch.equal(_onednn_product(a, a.T), a @ a.T)
    except (AttributeError, RuntimeError, TypeError):
        return False


def lower_factor(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """``cholesky_ex`` of ``… × n × n``, from the lower triangle. ``matrix`` may be overwritten."""
    if not _suits_scipy(matrix):
        return torch.linalg.cholesky_ex(matrix)
    root, failed = lapack.dpotrf(matrix.numpy(), lower=True, overwrite_a=True)
    root = torch.from_numpy(root)
    return root, root.diagonal().isnan().any() | (failed != 0)


def forward_solve(root: Tensor, values: Tensor) -> Tensor:
    """``L⁻¹ values``, for a lower triangular ``… × n × n`` and ``… × n × m``."""
    if not (_suits_scipy(root) and _suits_scipy(values) and root.mT.is_contiguous()):
        return torch.linalg.solve_triangular(root, values, upper=False)
    return torch.from_numpy(blas.dtrsm(1.0, root.numpy(), values.numpy(), lower=True))


def _suits_scipy(matrix: Tensor) -> bool:
    """SciPy's LAPACK is up to twice as fast as torch's on some CPUs, but its threads would compete."""
    plain = matrix.is_cpu and matrix.dim() == 2 and matrix.dtype == torch.float64 and not matrix.requires_grad
    return plain and len(matrix) >= _LEAST_SCIPY_ROWS and torch.get_num_threads() == 1 and eager(matrix)


def gathered_product(vectors: Tensor, matrices: Tensor, slots: Tensor) -> Tensor:
    """``vectors[i] @ matrices[slots[i]]`` for ``q × n`` and ``S × n × m``, without copying a matrix."""
    length = vectors.shape[1]
    rows = torch.add(torch.arange(length, device=slots.device), slots.unsqueeze(1), alpha=length)
    return embedding_bag(rows, matrices.flatten(0, 1), mode="sum", per_sample_weights=vectors)


def inverse_root(matrix: Tensor, indefinite: bool) -> tuple[Tensor, Tensor]:
    """``(R, pivots)`` for symmetric ``… × n × n``, with ``R matrix Rᵀ = diag(sign(pivots))``.

    ``R`` is the inverse Cholesky factor, and pivots are NaN where there is none. With ``indefinite``
    it comes from the slower eigendecomposition, which always exists.
    """
    if indefinite:
        try:
            pivots, vectors = torch.linalg.eigh(matrix)
        except NotImplementedError:  # as on Apple's MPS
            pivots, vectors = (part.to(matrix.device) for part in torch.linalg.eigh(matrix.cpu()))
        return vectors.mT * pivots.abs().rsqrt().unsqueeze(-1), pivots
    root, failed = torch.linalg.cholesky_ex(matrix)
    diagonal = root.diagonal(dim1=-2, dim2=-1)
    diagonal.masked_fill_(failed.bool().unsqueeze(-1), torch.nan)
    identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
    return torch.linalg.solve_triangular(root, identity, upper=False), diagonal.square()

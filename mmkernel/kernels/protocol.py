"""How a kernel offers a fast path.

A kernel defines ``fast(like)``, which returns a :class:`FastKernel` with its present hyperparameters in the
dtype and on the device of the tensor ``like``. It may also set ``mask_column``: the column, counted after
``active_dims``, between whose different values it is zero. The fast form leaves that mask out.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import numpy as np
from torch import Tensor

TILE_ELEMENTS = 1 << 16  # a tile and its temporaries stay in the second-level cache

Pairs = Iterator[tuple[Tensor, Tensor]]
"""Hyperparameter tensors, each with a derivative by it."""


class FastKernel(ABC):
    """A kernel with fixed hyperparameters, evaluated on features and without an autograd graph.

    A subclass sets ``width`` and writes :meth:`features` and :meth:`cross`. With :meth:`slopes` it is fast
    in the marginal likelihood too, where autograd otherwise takes over.
    """

    width: int
    """``F``, the number of features."""
    indefinite = ""
    """If the kernel is not positive semi-definite, a sentence that says why and what to use."""
    tiled = True
    """Whether :meth:`cross` is about as fast as :meth:`gram`, so that a sum may be built tile by tile."""
    fixed = False
    """Whether it has no hyperparameter, so that no gradient need be passed to it."""
    unit = False
    """Whether it is 1 everywhere, so that a product may leave it out."""

    @abstractmethod
    def features(self, x: Tensor) -> Tensor:
        """``F × …`` features of ``… × d`` rows: all the work that can be done for one row alone."""

    @abstractmethod
    def cross(self, a: Tensor, b: Tensor) -> Tensor:
        """A new tensor of the similarities of two ``F × …`` feature tensors, broadcast against each other."""

    def slopes(self, a: Tensor, b: Tensor) -> Pairs:
        """Each hyperparameter ``h``, as autograd knows it, with ``∂ log k / ∂ log h`` shaped like `cross`.

        ``h`` holds one number. Where ``k`` is zero, any finite slope will do.
        """
        return iter(())

    def diagonal(self, a: Tensor) -> Tensor | float:
        """The prior variance at ``F × …`` features."""
        return self.cross(a, a)

    def gram(self, a: Tensor, b: Tensor) -> Tensor:
        """The ``… × n × m`` matrices of ``F × … × n`` and ``F × … × m`` features."""
        n, m = a.shape[-1], b.shape[-1]
        rows = max(TILE_ELEMENTS // max(m, 1), 1) if a.is_cpu else n
        a, b = a.unsqueeze(-1), b.unsqueeze(-2)
        if rows >= n:
            return self.cross(a, b)
        matrix = a.new_empty(np.broadcast_shapes(a.shape[1:], b.shape[1:]))
        for start in range(0, n, rows):
            matrix[..., start : start + rows, :] = self.cross(a[..., start : start + rows, :], b)
        return matrix

    def linearise(self, a: Tensor, b: Tensor) -> tuple[Tensor, Callable[[Tensor], Pairs]]:
        """The matrices ``K`` of :meth:`gram`, and a function from weights ``W`` to the gradient of ⟨W, K⟩."""
        matrix = self.gram(a, b)

        def gradient(weights: Tensor) -> Pairs:
            weighted = (weights * matrix).reshape(-1)
            for value, slope in self.slopes(a.unsqueeze(-1), b.unsqueeze(-2)):
                yield value, (weighted @ slope.expand_as(matrix).reshape(-1)) / value

        return matrix, gradient

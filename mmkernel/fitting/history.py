"""What L-BFGS has learned of a loss's curvature, so that a fit on more rows need not learn it again."""

from dataclasses import dataclass
from typing import Any, Self

import torch
from torch import Tensor
from torch.nn.functional import pad

_LEAST_CURVATURE = 1e-10
"""As in torch, a pair whose product is smaller is left out."""


@dataclass(frozen=True)
class CurvatureHistory:
    """Steps in the trained parameters, laid end to end, and the change in the gradient that each made."""

    steps: list[Tensor]
    changes: list[Tensor]
    scale: float
    """The inverse curvature that is assumed in other directions."""

    @classmethod
    def of(cls, optimiser: dict[str, Any]) -> Self | None:
        """From an optimiser's state dict; None if it has taken no step."""
        state = optimiser["state"].get(0, {})
        if not state.get("old_stps"):
            return None
        return cls(list(state["old_stps"]), list(state["old_dirs"]), float(state["H_diag"]))

    def of_first(self, count: int) -> Self:
        """Return what it says of the first ``count`` values alone."""
        steps = [step[:count] for step in self.steps]
        changes = [change[:count] for change in self.changes]
        kept = [at for at in range(len(steps)) if steps[at] @ changes[at] > _LEAST_CURVATURE]
        return type(self)([steps[at] for at in kept], [changes[at] for at in kept], self.scale)

    def state(self, values: Tensor) -> dict[str, Any]:
        """Return the state of a ``torch.optim.LBFGS`` with this history, whose last step was 0."""
        steps = [pad(step.to(values), (0, len(values) - len(step))) for step in self.steps]
        changes = [pad(change.to(values), (0, len(values) - len(change))) for change in self.changes]
        return {
            "func_evals": 0,
            "n_iter": 1,
            "d": torch.zeros_like(values),
            "t": 0.0,
            "old_stps": steps,
            "old_dirs": changes,
            "ro": [1 / (step @ change) for step, change in zip(steps, changes, strict=True)],
            "H_diag": self.scale,
            "prev_flat_grad": torch.zeros_like(values),
            "prev_loss": 0.0,
        }

"""How a marginal likelihood is maximised."""

from dataclasses import dataclass, fields

from mmkernel.basics import check_range


@dataclass(frozen=True, kw_only=True)
class FitSettings:
    """A small log is fitted exactly and a larger one on a sample of local blocks, both by L-BFGS."""

    exact_rows: int = 2500
    """The fit is exact while all stations together cost no more than one station of this many rows."""
    block_rows: int = 256
    """The most rows in a local block."""
    batch_rows: int = 2048
    """Sets that sample, over all processes: four times this many rows for the kernel, 1.5 for a member."""
    max_epochs: int = 50
    """An epoch is 8 L-BFGS iterations. Early stopping usually ends a fit well before."""
    seed: int = 0
    """Draws the blocks, and the areas that are held out."""

    def __post_init__(self) -> None:
        for field in fields(self):
            least = {"seed": 0, "block_rows": 2}.get(field.name, 1)
            check_range(field.name, getattr(self, field.name), least, whole=True)

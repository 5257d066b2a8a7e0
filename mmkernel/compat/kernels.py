"""The state dicts of kernels in release 0.1, where ``active_dims`` stood elsewhere."""

from typing import Any


def pass_over_active_dims(state: dict[str, Any], prefix: str, missing: list[str]) -> None:
    """While the kernel at ``prefix`` loads: drop its own entry, and excuse any ScaleKernel round it."""
    state.pop(f"{prefix}active_dims", None)
    while prefix.endswith("base_kernel."):
        prefix = prefix.removesuffix("base_kernel.")
        missing[:] = [key for key in missing if key != f"{prefix}active_dims"]

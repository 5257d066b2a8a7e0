"""Signs that a logger, and not the radio link, produced a value."""

import numpy as np

from mmkernel.basics import Bools, Floats, Ints
from mmkernel.logs.cells.table import spell_lines
from mmkernel.logs.evidence import nearly_all, several
from mmkernel.logs.names import alias
from mmkernel.logs.powers import WEAKEST_DBM, is_power
from mmkernel.logs.vocabulary import ALIASES, MARKS, NO_VALUE, POWER_MARKS, THROUGHPUTS

_FENCE = 4.0


def placeholders(rewards: Floats, column: str) -> Bools:
    """Where a reward is a logger's mark for no value: a usual one, which the other values rule out."""
    marks: list[float] = [*NO_VALUE]
    others = rewards[np.isfinite(rewards) & ~np.isin(rewards, (*NO_VALUE, *MARKS))]
    powers = others[~np.isin(others, POWER_MARKS)]
    if is_power(powers) and nearly_all(powers < -5):
        marks += [*MARKS, *POWER_MARKS]
    elif len(others) > 2:
        if alias(column, ALIASES["rate"]) in THROUGHPUTS and not several((others < 0) & (others != -1)):
            marks += [-1, *(mark for mark in MARKS if mark < 0)]
        low, high = others.min(), others.max()
        reach = _FENCE * max(high - low, abs(high), abs(low))
        marks += [mark for mark in MARKS if mark < 0 <= low or not low - reach <= mark <= high + reach]
    return np.isin(rewards, marks)


def reward_notices(column: str, rewards: Floats, lines: Ints) -> list[str]:
    """Notices of stuck and implausible rewards. The rows are kept: only their owner can judge them."""
    values, counts = np.unique(rewards, return_counts=True)
    if len(values) == 1:
        return [f"{column!r} is stuck at {values[0]:g} on every row, so there is nothing to learn."]
    notices = []
    top = counts.argmax()
    # A coarse scale repeats all its values; a stuck one stands far above the rest.
    if len(values) > 5 and counts[top] >= max(10, 0.1 * len(rewards), 4 * np.sort(counts)[-3]):
        cause = (
            "outages, or a logger at rest" if values[top] == 0 else "a placeholder or a limit of the logger"
        )
        notices.append(
            f"{column!r} is stuck at {values[top]:g} on {counts[top]:,} of {len(rewards):,} rows, "
            f"which may be {cause}. They were kept; --missing rate={values[top]:g} leaves them out."
        )
    odd = _implausible(rewards, values)
    if odd.any():
        low, high = rewards[odd].min(), rewards[odd].max()
        span = f"{low:g}" if low == high else f"from {low:g} to {high:g}"
        notices.append(
            f"{column!r} has implausible values, {span}, on {odd.sum():,} of {len(rewards):,} rows "
            f"({spell_lines(tuple(lines[odd].tolist()))}). They were kept; "
            "--missing or --where leaves them out."
        )
    return notices


def _implausible(rewards: Floats, distinct: Floats) -> Bools:
    low, middle, high = np.quantile(distinct, [0.05, 0.5, 0.95], method="nearest")
    reach = _FENCE * (high - low)
    odd = ((rewards < low - reach) | (rewards > high + reach)) & (reach > 0)
    odd |= np.isin(rewards, MARKS) & ((rewards <= low) | (rewards >= high))
    if is_power(np.array([middle])):
        odd |= rewards < WEAKEST_DBM
    return odd

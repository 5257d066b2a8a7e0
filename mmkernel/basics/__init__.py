"""Small tools that any room may use. They know nothing of radio, logs or models.

Names load on first use, so only whoever asks about devices waits for torch.
"""

from typing import TYPE_CHECKING

from mmkernel.basics.doors import open_door

if TYPE_CHECKING:
    from mmkernel.basics.arrays import (
        Bools,
        Floats,
        Ints,
        Points,
        as_array,
        check_finite,
        checked_column,
        checked_noise,
        is_tensor,
        is_whole,
        rms,
    )
    from mmkernel.basics.checks import Between, OneOf, check_choice, check_range
    from mmkernel.basics.devices import (
        check_float64,
        has_float64,
        host_copy,
        one_thread,
        pick_columns,
        resolve_device,
        resolve_dtype,
        upload,
        widest_dtype,
    )
    from mmkernel.basics.hashing import (
        GOLDEN,
        MULTIPLIERS,
        hashed_rows,
        joint_key,
        multipliers,
        pair_keys,
        splitmix64,
    )
    from mmkernel.basics.progress import Progress, progress_bar
    from mmkernel.basics.ragged import (
        distinct,
        earlier,
        expand_ranges,
        find,
        first_of_each,
        groups,
        last_of_each,
        least_of_each,
        mean_of_each,
        run_starts,
        spans,
    )
    from mmkernel.basics.records import check_fields, check_keys, from_plain, to_plain

open_door(__name__)

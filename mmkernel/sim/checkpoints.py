"""The format of a run's checkpoint."""

from mmkernel.io import PathLike, State, load_state

FORMAT = "mmkernel-checkpoint"
VERSION = 4


def read_checkpoint(path: PathLike) -> State:
    """What :meth:`Run.save` wrote, in this release or an earlier one."""
    return load_state(path, FORMAT, VERSION)

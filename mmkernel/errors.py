"""The errors and warnings that mmkernel raises on purpose."""


class InputError(ValueError):
    """A file, option or argument cannot be used. The message is one line that names the cause."""


class IndefiniteKernelWarning(UserWarning):
    """The kernel in use is not positive semi-definite on every set of contexts."""


class OutlierWarning(UserWarning):
    """Rewards lie so far outside the range of a fit that its model takes them as less extreme."""

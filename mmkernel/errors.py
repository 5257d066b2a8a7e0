"""The errors and warnings that mmkernel raises on purpose."""


class InputError(ValueError):
    """A file, option or argument cannot be used. The message is one line that names the cause."""


class IndefiniteKernelWarning(UserWarning):
    """The kernel in use is not positive semi-definite on every set of contexts."""

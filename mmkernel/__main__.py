"""``python -m mmkernel`` is the ``mmkernel`` command."""

import sys

from mmkernel.cli import main

if __name__ == "__main__":
    sys.exit(main())

import sys

from eval.device.command import main

if __name__ == "__main__":
    sys.exit(main())

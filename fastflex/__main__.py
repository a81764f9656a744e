"""``python -m fastflex``, the same as the command ``fastflex``."""

import sys

from fastflex._cli import main

if __name__ == "__main__":
    sys.exit(main())

"""`python -m episweep`, the same as the `episweep` command."""

import sys

from .commands import main

if __name__ == "__main__":
    sys.exit(main())

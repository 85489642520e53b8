"""`python -m rpurn_jax` is the command `rpurn`."""

import sys

from rpurn_jax._cli import main

if __name__ == "__main__":
    sys.exit(main())

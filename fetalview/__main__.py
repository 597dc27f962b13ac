"""`python -m fetalview`."""

import sys

from fetalview.cli.main import main

if __name__ == "__main__":
    sys.exit(main())

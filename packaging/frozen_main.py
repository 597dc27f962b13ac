"""The entry point of the PyInstaller build."""

import multiprocessing
import sys

if __name__ == "__main__":
    multiprocessing.freeze_support()  # --jobs workers re-run this executable.
    from fetalview.cli.main import main

    sys.exit(main())

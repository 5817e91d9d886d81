"""`python -m fusion_app` is the `fusion-app` command."""

import sys

from fusion_app.cli.app import main

if __name__ == "__main__":
    sys.exit(main())

#!/usr/bin/env python3
"""The BIDS App's entry point, the same as the `fusion-app` command."""

import sys

from fusion_app.cli.app import main

if __name__ == "__main__":
    sys.exit(main())

"""The same as `torchcal calibrate`."""

import sys

from torchcal.cli.main import main

if __name__ == "__main__":
    main(["calibrate", *sys.argv[1:]])

"""The same as `torchcal train`."""

import sys

from torchcal.cli.main import main

if __name__ == "__main__":
    main(["train", *sys.argv[1:]])

"""`python -m torchcal` is the `torchcal` command."""

from torchcal.cli.main import main

if __name__ == "__main__":
    main()

"""`python -m spatialsir` is the command line."""

from spatialsir.cli import main

if __name__ == "__main__":
    main()

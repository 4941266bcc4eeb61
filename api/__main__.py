"""`python -m optihold` is the `optihold` command."""

from optihold.cli import main

if __name__ == "__main__":
    main(prog_name="optihold")

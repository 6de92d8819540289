"""`python -m shapedecon`."""

from shapedecon.cli import main

if __name__ == "__main__":
    main(prog_name="shapedecon")

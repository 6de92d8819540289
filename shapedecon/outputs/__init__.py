"""Outputs: the files that we write, and reading back the catalogue and the plan."""

"""Inputs: the files that users bring, read into a few plain records."""

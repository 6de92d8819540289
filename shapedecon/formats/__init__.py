"""Formats: files to and from a few plain records."""

"""FITS files: opening, reading and writing, with nothing of what they mean."""

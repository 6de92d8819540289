"""Users' tables of objects, in FITS or text."""

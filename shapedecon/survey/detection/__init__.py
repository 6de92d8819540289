"""Tiles whose objects are yet to be found: an overview of the image, and then its cells."""

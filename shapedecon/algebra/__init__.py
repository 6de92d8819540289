"""Shapelet algebra. It knows nothing of files, configuration or galaxies."""

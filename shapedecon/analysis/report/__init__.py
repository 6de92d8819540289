"""Plots, and the self-contained HTML reports of a catalogue and of a PSF."""

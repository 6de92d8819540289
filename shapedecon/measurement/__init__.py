"""Measurement: one batch of stamps in, catalogue rows out."""

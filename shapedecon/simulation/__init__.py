"""Simulated galaxies with known truth: a survey-like population and the paper's testbed."""

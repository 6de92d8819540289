"""Configuration: every key is declared once, with its description."""

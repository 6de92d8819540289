"""Carrying out a plan: chunks, workers, locks and freshness."""

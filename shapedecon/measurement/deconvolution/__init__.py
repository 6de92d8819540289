"""The paper's method for one galaxy: decompose, pseudo-inverse, significance check."""

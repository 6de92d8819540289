"""The work of `shapedecon inspect`."""

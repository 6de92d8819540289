"""The elliptical model: shapelets in the galaxy's own ellipse, with a prior."""

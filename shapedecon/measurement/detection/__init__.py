"""Detection: the objects of one cell of an image, each with its calibrated shear."""

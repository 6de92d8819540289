"""PSF models from images: one for each image, or one that varies over the field, from stars."""

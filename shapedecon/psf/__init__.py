"""PSF models from an image or from stars, and the flaws that a PSF may have."""

"""PSF deconvolution in shapelet space, and calibrated shear."""

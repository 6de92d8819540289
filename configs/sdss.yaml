# SDSS atlas images, one galaxy a file, each with its own PSF file:
#
#   shapedecon run $DATA/sdss/image.*.fits --psf 'psf.{number}.fits' --config configs/sdss.yaml --output sdss.fits

input:
  background: 1000   # SDSS adds this to every pixel, to store them unsigned
  fill_value: 1000   # and outside the galaxy's footprint there is nothing else, not even noise
  noise: 5.916       # the square root of the sky variance, 35; the stamps hold too little sky to tell

psf:
  background: 1000

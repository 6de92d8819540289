"""Every kind of input, read as batches of stamps. A new kind is one module, listed in `opening`."""

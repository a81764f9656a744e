"""Linear maps of images: the FFT, wavelets, banded products and margins."""

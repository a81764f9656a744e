"""The data term: a weight or a bound for each pixel, and a spectrum for the noise."""

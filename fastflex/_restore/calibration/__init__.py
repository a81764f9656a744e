"""What a picture tells of its camera, its scene and its PSF, before it is restored."""

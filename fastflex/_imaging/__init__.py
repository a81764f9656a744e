"""Blur, wavelets and the problems built from them."""

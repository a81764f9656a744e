"""Penalties as the solver applies them: laid out for the kernels, or called in Python."""

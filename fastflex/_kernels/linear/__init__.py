"""Matrices by their columns: products, Gram matrices and coordinate descent."""

"""Penalties, smooth terms, and `Problem` with its workspaces."""

"""Restoring in overlapping chunks, for images that are larger than memory."""

"""Checkpoints: the file, what identifies a run, and the formats of earlier releases."""

"""The formats of microscopes and detectors, which are only read."""

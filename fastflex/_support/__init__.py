"""Checks of arguments, limits of the machine, atomic files and optional packages."""

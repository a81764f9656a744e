"""Fast image deblurring and block proximal optimisation on a CPU, by FLEX-BC-PG."""

__version__ = "0.1.0"

"""The problem as kernels see it: ids, flat arrays, options and constraints."""

"""Teaches Numba about small matrices and records, so that a filter's step reads like NumPy.

NumPy arrays cost an allocation and a BLAS call for every operation, which is a hundred times the work
of multiplying two 4×4 matrices. Here a matrix carries its shape in its type and lives in registers.
Nobody needs to read this package to read or write a filter.
"""

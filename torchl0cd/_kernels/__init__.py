"""Kernels: each job in Numba or Triton, beside one plain torch version that serves every device."""

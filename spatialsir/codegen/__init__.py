"""A problem's equations as the source of kernels."""

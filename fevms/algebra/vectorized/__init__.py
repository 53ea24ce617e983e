"""Cell integrals by generated kernels that take several cells at once, one in each lane of a vector register.

FFCx's kernels take one cell and loop over all basis functions at every point. These need a fraction of that
work, and serve any form on Lagrange-like elements. What they do not know is left to FFCx.
"""

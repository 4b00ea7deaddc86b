"""Linear algebra on one step's matrices, in the forms that are fast inside a scan.

XLA compiles a scan into one CPU kernel only if its body calls no library. So the scans use these
functions in the place of `@` and `jnp.linalg`. They handle a small matrix with elementwise
operations, and a large one with BLAS and LAPACK. `sizes.py` says where the two meet.
"""

from .block_matrices import BlockDiagonal, Layout, as_dense, matrix_vector
from .inverses import general_inverse, inverse, inverse_once, restricted_inverse
from .margins import fortify, lift, transform
from .medians import median, running_median
from .products import (
    Matrices,
    block_diagonal,
    diagonal,
    dot,
    flat,
    outer,
    outer_like,
    over_steps,
    plus_diagonal,
    rescaled,
    restrict,
    row_sums,
    side_by_side,
    symmetrize,
    times,
    with_time_axis,
)
from .roots import cholesky, one_by_one, safe_sqrt, semidefinite_root, solve_lower
from .sizes import CROSSOVER, UNROLLED, little_code
from .sparse import minus_product
from .symmetry import symmetric

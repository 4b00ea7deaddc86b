"""Algebra on one step's matrices."""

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
from .sparse import less_product
from .symmetry import symmetric

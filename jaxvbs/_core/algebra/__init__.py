"""Algebra on one step's matrices."""

from ..fusion.expand import symmetric
from .inverses import general_inverse, inverse, inverse_once, restricted_inverse
from .margins import fortify, lift, transform
from .medians import median, running_median
from .products import (
    block_diagonal,
    diagonal,
    dot,
    flat,
    outer,
    restrict,
    row_sums,
    side_by_side,
    symmetrize,
    times,
)
from .roots import cholesky, one_by_one, safe_sqrt, semidefinite_root, solve_lower
from .sizes import CROSSOVER, UNROLLED
from .sparse import less_product

"""What the survey found in each column, and the same in words."""

from collections.abc import Iterator

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float


class Findings(eqx.Module):
    """Sizes and times are in the user's units, and zero for what was not chosen."""

    noisy: Float[Array, " ny"]  # 1 or 0
    least_intensity: Float[Array, " ny"]
    damping: Float[Array, " ny"]
    lasting: Float[Array, " ny"]  # a standard deviation
    timescale: Float[Array, " ny"]
    doubt: Float[Array, " ny"]  # the standard deviation of an error that may be there
    margins: Float[Array, "ny 3"]  # by which noise, damping and a lasting error won
    suspects: Float[Array, " ny"]
    leaps: Float[Array, " ny"]


def account(findings: Findings) -> Iterator[str]:
    """A sentence for each column. A margin is in standard errors of the gain in likelihood."""
    findings = jax.tree.map(np.asarray, findings)
    for column in range(len(findings.noisy)):
        yield "; ".join(_clauses(jax.tree.map(lambda leaf, i=column: leaf[i], findings)))


def _clauses(found: Findings) -> Iterator[str]:
    for_noise, for_damping, for_lasting = found.margins
    if found.damping:
        yield f"a velocity that decays in {1 / found.damping:.3g} (margin {for_damping:.1f})"
    if found.noisy:
        yield f"noise that can be told from motion (margin {for_noise:.1f})"
    else:
        yield f"no noise that can be told from motion (margin {for_noise:.1f}), so y is kept"
    if found.lasting:
        size = f"{found.lasting:.3g} that lasts {found.timescale:.3g}"
        yield f"an error of {size} (margin {for_lasting:.1f})"
    if found.doubt:
        yield f"intervals widened by {found.doubt:.3g}, as some motion may be a lasting error"
    for count, name in ((found.suspects, "suspect excursion"), (found.leaps, "sudden leap")):
        if count:
            yield f"{count:.0f} {name}{'s' * int(count > 1)}"

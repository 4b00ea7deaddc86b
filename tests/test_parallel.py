"""The form that is parallel in time, against the sequential one."""

import cases
import jax
import numpy as np
import pytest
from cases import assert_close

import jaxvbs as vbs

PARTS, Y = cases.system(steps=7)
Y = cases.with_gaps(Y)
MIXED = vbs.Model(
    **PARTS | {"Q": vbs.BetaBartlett(PARTS["Q"], 0.9), "R": vbs.Drifting(PARTS["R"], 0.9)}
)


def test_every_output_with_gaps():
    both = (vbs.smooth(MIXED, Y, iterations=3, parallel=choice) for choice in (True, False))
    jax.tree.map(assert_close, *both)


@pytest.mark.slow
def test_the_gradient_at_the_fixed_point():
    def slopes(parallel):
        def loss(model):
            post = vbs.smooth(model, Y[:, :1], tol=1e-12, parallel=parallel)
            return post.mean.sum() + post.cov.sum() + post.log_likelihood

        model = cases.level(vbs.Drifting(1.0, 0.9), vbs.StudentT(vbs.Drifting(1.0, 0.9), dof=5))
        return jax.flatten_util.ravel_pytree(jax.value_and_grad(loss)(model))[0]

    assert_close(slopes(True), slopes(False), 1e-8)


def test_it_lowers_for_cuda_with_no_loop_over_time():
    def loops_over_time(parallel):
        f = jax.jit(lambda y: vbs.smooth(MIXED, y, iterations=3, parallel=parallel))
        text = jax.export.export(f, platforms=["cuda"])(np.zeros((7, 2))).mlir_module()
        assert "callback" not in text
        return str(jax.make_jaxpr(f)(np.zeros((7, 2)))).count("length=7")

    assert loops_over_time(True) == 0 < loops_over_time(False)

import cases
import numpy as np
import pandas as pd
from cases import assert_close
from matplotlib.figure import Figure
from scipy.stats import chi2

import jaxvbs as vbs
from jaxvbs._learning.tune import Tuning

PARTS, Y = cases.system()


def test_plots_draw_on_the_users_axes():
    a, b, c, d = Figure().subplots(4)
    model, t = vbs.Model(**PARTS), pd.Series(np.arange(30.0), name="t")
    post, table = vbs.smooth(model, Y), pd.DataFrame(Y, columns=["x", "y"])
    assert vbs.plot.track(model, table, post, column=1, times=t, ax=a) is a
    assert_close(a.lines[-1].get_ydata(), post.mean @ PARTS["C"][1])
    assert (a.get_xlabel(), a.get_ylabel()) == ("t", "y")
    assert_close(vbs.plot.noise(post.Q, times=t, ax=b).lines[0].get_ydata() ** 2, PARTS["Q"][0, 0])
    z = np.array(post.residuals[:, 0])
    assert_close(vbs.plot.residuals(post, ax=c).lines[0].get_ydata()[0], z[1:] @ z[:-1] / (z @ z))
    assert vbs.plot.tuning(Tuning(model, np.array([2.0, 1])), ax=d).lines[0].get_ydata()[1] == 1


def test_a_paths_ellipses_hold_nine_tenths():
    model = vbs.Model(**PARTS)
    post, C = vbs.smooth(model, Y), PARTS["C"]
    ax = vbs.plot.path(model, Y, post, ax=Figure().subplots())
    assert_close(ax.lines[-1].get_xydata(), post.mean @ C.T)
    offsets = ax.collections[0].get_paths()[0].vertices - np.asarray(C @ post.mean[0])[None]
    distances = np.sum(offsets @ np.linalg.inv(C @ post.cov[0] @ C.T) * offsets, axis=1)
    assert_close(chi2.cdf(distances, 2), 0.9)

"""Showing a result to a person: the page of `--report`, and what the pictures share with it.

`views` turns the fits into curves and paths, with `axis`, `lines` and `ellipses`. `answers` puts
the result into sentences. `page` writes the HTML, and `page_data` the data that its scripts draw
with Plotly. `drawing` has the marks that `--plot` and `jaxvbs.plot` draw with Matplotlib.
"""

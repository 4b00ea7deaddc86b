"""Tools for tracing with JAX. They hold no mathematics, and a reader of the method can skip them.

`loops` and `long_loops` stand for `lax`'s loops. `deferred` and `lazy` put off the tracing of a
call until it is compiled. `derivatives` states derivative rules that hold under `vmap`.
`definitions` turns what a function computes into a value that can be compared. `device` says
which kind of device a program is being traced for.
"""

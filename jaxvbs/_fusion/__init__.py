"""A small compiler that makes a sweep fast. It changes no result, except by rounding.

The core writes a sweep as scans over small matrices. This package traces that sweep to a jaxpr and
*restates* it: it writes an equivalent JAX program in the scalar entries of those matrices. There a
known zero or one costs nothing, a symmetric matrix is one triangle, and diagonal blocks that never
meet stay apart. The scans, and the arithmetic between them, are then merged into few loops over
time. Whatever has no rule here runs as it was traced. `backend` is the way in.

Entries
-------
An *entry* is one scalar of an array, as an expression: a constant, an input, or a primitive applied
to other entries. A small array is restated as a NumPy array of `Entry` objects. If the pattern of A
is known, for example, the product A m takes two operations instead of six:

    [1  dt] [m₀]     [m₀ + dt m₁]
    [0   1] [m₁]  =  [m₁        ]

An array with a time axis is called *timed*. That axis is not written out: a (T, 2, 2) array has
(1, 2, 2) entries, and each stands for its value at all T steps. A *step* is always a step of the
series, and a *turn* is one run of any loop's body.

On a CPU: passes
----------------
A *pass* is one loop over all steps. The passes are numbered in the order that they run, and the
number is called a *level*. Even levels run forwards in time, and odd ones backwards. Take

    _, v = lax.scan(filter_step, start, y)                  # level 0
    _, r = lax.scan(smoother_step, end, v, reverse=True)    # level 1
    total = (r * r).sum(axis=0)                             # level 1 too

Pass 1 squares each step's r and adds it to a running total, so neither r nor r * r reaches memory.
Only the entries of v that pass 1 needs do. Pass 0 *stores* them in a *table*, an array with a row
for each step and a column for each entry, and pass 1 *loads* them from there. In contrast, a pass
*reads* and *writes* the ordinary arrays of the program, such as y and the total.

A *lane* is one slot of a CPU's vector register. Several series can share the passes, one in each
lane. Every entry is then a short vector, and every table has the lanes as its last axis.

On an accelerator: blocks of time
---------------------------------
There each scan runs in all blocks of time at once, as `_core/time_blocks.py` explains. The scans
are not merged. But each step becomes elementwise arithmetic, with one block of one series in each
thread, and the arrays between the scans stay in tables that are already cut into blocks.

The modules, in the order to read them
--------------------------------------
    graph           Entries, and the algebra that simplifies them.
    jaxprs          The walk through a jaxpr.
    expand          The rules that turn a primitive on arrays into expressions in entries.
    time_axis       Which operations treat each step on its own.

    plan            For a CPU: gives each scan and each entry its level.
    demand          Keeps what the results need, and lists the work of each pass.
    layout          Gives each stored entry its table and column.
    emit            Turns entries back into JAX operations.
    run             Runs the passes: `Program`.
    lanes           Runs a batch of series through the lanes.

    block_mark      For an accelerator: makes each scan in blocks one operation of the jaxpr.
    block_plan      Finds the entries and the tables.
    block_run       Computes them.
    block_program   Joins the last two, for one series or many: `BlockProgram`.
"""

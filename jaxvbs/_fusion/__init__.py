"""Making a sweep fast, while it is traced. No result depends on this but for rounding.

The sweep is written as scans over arrays. Here it is restated in their entries, where a known zero
or one costs nothing, a symmetric matrix is one triangle, and blocks that never meet stay apart.
Its scans, and the arithmetic between them, are then merged into the fewest passes over time.

`graph` holds the expressions and `expand` finds them. `plan` gives each its pass, `demand` keeps
what is needed, `layout` finds room for it, and `run` runs that, in the form that `emit` gives it.
That is for a CPU. For an accelerator, `block_mark` shows where the scans in blocks of time are,
`block_plan` finds their entries and tables, `block_run` computes those, and `block_program` is the
way in. What has no rule here runs as it was written.
"""

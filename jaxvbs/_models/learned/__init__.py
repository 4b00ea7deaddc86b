"""The learned noise update, which `auto` and `Filter(n)` run. `training/` makes its weights."""

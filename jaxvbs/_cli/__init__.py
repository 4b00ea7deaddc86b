"""The `jaxvbs` command, which docs/command.md describes.

`main` starts it, and `arguments` parses and checks its options before JAX loads. Each subcommand
is a module of its name with a function `run`: `smooth`, `filter` and `reproduce`. `picture` draws
for `smooth --plot`, and `figures` for `reproduce`. `runtime` and `memory` make the settings that
affect the whole process.
"""

"""The entry points around the core: they check the inputs, choose a program, and run it.

The core is pure JAX. Whatever depends on the state of the process is here: whether a call is
traced, where its arrays lie, how much memory there is, and what has been compiled before.

Start at `smooth.py`, and then read `routes.py`.

The public functions:

    smooth.py       `smooth`, the checks of its inputs, and the programs for one series
    batch.py        `smooth_batch`
    forecast.py     `forecast`
    queries.py      `interpolate`, `moments` and `sample`
    reuse.py        `reuse`
    cpu.py          `configure_cpu`

Which program a call gets:

    routes.py       the route of a call: traced or direct, padded or not, and how a batch is run
    placement.py    the kind of device that a program is traced for
    forms.py        the choices for that device: time loop, known zeros and ones, vector lanes
    structure.py    when the zeros and ones, or the lanes, are worth their time to compile
    padding.py      padding, so that series of many lengths share a program

Many series:

    devices.py      on the host: cutting a batch into chunks that fit the devices' memory
    sequential.py   inside a program: mapping over the series, on one device or on a mesh
    common_covariances.py
                    a batch whose series all have the same covariances

Compiled programs:

    programs.py     `jax.jit` for the library's own programs, and options for XLA
    store.py        `keep_programs`, and the exported programs on disk

Reading the user's arguments:

    times.py        numbers, dates and durations as times
    index.py        checks of a pandas index against the call
    varying.py      the parts of a model that vary in time, given for new steps

Tools that the layers above use too:

    atomic.py       writing a file completely or not at all
    progress.py     progress bars and a running clock
"""

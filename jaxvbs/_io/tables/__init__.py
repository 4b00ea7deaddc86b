"""Smoothing a table: from labelled columns to plain arrays for the smoother, and back.

`smooth_table` and the command both go through this folder, which holds no estimation of its own.
It works out what the columns mean, divides the table into small problems, has them smoothed, and
reports the results. `docs/files.md` and `docs/command.md` state its rules for users.

Start at `frame.smooth_table`, which takes the steps below in their order. For a file, `_io/files`
reads the cells and the times, and the command joins in at `table.table_of`.

The words:

    track      The rows of one animal, vehicle or recording. A table may hold many.
    signal     The columns that are smoothed together: the coordinates of one point, a
               quaternion, or a single quantity.
    series     One signal of one track. Each is smoothed on its own.
    piece      An overlapping part of a very long series.
    row, step  A row is in the table's order, and a step is a row in the order of time.
    place      Two columns that give a position: latitude and longitude, or x and y.
    fix        A measurement of a place. `gaps` uses the word for any usable measurement.
    role       What a column's name says that it holds, such as "latitude" or "accuracy".
    stem       The part of a name that says what it belongs to: "nose" in `nose_x`.

A column is nearly always given by its position in the table, as names may repeat.

1. Understand the columns.

    conventions  The names, codes and flags that devices and programs write. Data only.
    names        What a column's name says: its role, stem and unit.
    choosing     Which columns to smooth, if the user names none.
    frame_clock  The time of each row of a DataFrame.
    splitting    The rows of each track, and the signs that there are several tracks.

2. Prepare the table.

    table        `table_of` runs this step, and returns a `Table`.
    codes        Numbers that mean "missing", such as -999 or a fix at (0, 0).
    hints        Columns that state an accuracy, a class of fix or a confidence.
    signals      Which columns are smoothed together, and which hint weighs them.
    flags        Columns that mark other values as bad.
    restarts     Clocks that start again, so that a track holds several recordings.

3. Make each series.

    job          `smooth_all` runs this step and the next two.
    series       A `Series`: sorted by time, in local coordinates, and in pieces if it is long.
    coordinates  From the table's values to local coordinates, and back.
    earth        Latitude and longitude as metres in a plane.
    angles       Columns that wrap, such as a heading.
    rotations    Quaternions, whose sign is arbitrary.
    ticks        Clocks that are coarser than the data.

4. Smooth.

    fitting      Builds the models and calls the smoother, with few compilations.

5. Turn the fits into results.

    track        A `Track`: the fit of one series, as columns of results.
    gaps         Stretches with no measurement, and whether to believe the fit inside them.
    misreading   Refuses a result which shows that the time or the columns were misread.
    output       Gathers the results of all series into one table.

6. Report.

    digest       The few figures of each fit that are kept for the summary and the report.
    travel       The distance covered, and the time spent moving.
    verdict      How far a fit's intervals can be trusted.
    concerns     Which series stand out from the other tracks, and why.
    summary      The printed summary.
    quantities   Figures with their units, as a person would say them.

`jaxvbs filter` shares the names, flags and coordinates, but takes the rows as they arrive.

    live         Filters the columns of a stream.
    pacing       Checks the stream's time stamps.
"""

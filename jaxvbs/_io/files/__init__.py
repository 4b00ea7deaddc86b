"""Reading and writing the files of the `jaxvbs` command: tables as people and devices save them.

A file becomes numbers in three steps, which `reading.py` drives. Start there.

    bytes --read_sheet--> Sheet --layout_of--> ColumnPlaces --measurements--> Measurements

A `Sheet` holds the cells as they were read, whatever the format. `ColumnPlaces` says which columns
hold the time, the values, their accuracy and the tracks' names. `Measurements` holds these as
numbers, which `_io/tables` smooths. Bad input raises a `ValueError` that tells the user what to do.
docs/files.md lists what is accepted.

From bytes to a sheet:

    limits      the limit on a file's size
    packing     gzip, bzip2, xz and zip, in both directions
    decoding    from bytes to text
    delimited   CSV and other text, and its delimiter
    workbook    xlsx, in both directions
    parquet     Parquet, in both directions
    markup      safe parsing of XML, for GPX and TCX
    gpx         GPX, in both directions
    nmea        NMEA 0183 logs
    watches     FIT and TCX
    stream      text whose rows are still arriving, for `jaxvbs filter`

The sheet:

    cells       whether one cell is missing, a number or a time
    headers     headers of several rows, markers, and rows of units
    sheet       the `Sheet`, and finding the table among a file's rows
    places      latitudes and longitudes that are not two plain numbers

From a sheet to numbers (`smooth_table` reads a DataFrame's times with these too):

    numbers     decimal marks and thousands separators
    timing      which columns hold the time, and which parser reads them
    parts       a time that is spread over several columns
    clock       the parsers, from one column to times as floats
    zones       local times, through a zone's clock changes

From the results to a file:

    formats     the format that a file's name asks for
    layouts     the output's rows: the input's, a forecast, or an even grid
    writing     writing a table, and the CSV writer
    gpx_output  the results as GPX points

This module imports none of them, as the command checks its arguments with `formats` and `limits`
before pandas and JAX load.
"""

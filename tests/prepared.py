"""A file as the command has it just before it smooths, which takes no compilation."""

from pathlib import Path

import pandas as pd

from jaxvbs._cli import smooth
from jaxvbs._cli.arguments import parse


def prepared(folder, content, *options):
    """The table that would be smoothed, and the notes on it as one text."""
    text = content.to_csv(index=False) if isinstance(content, pd.DataFrame) else content
    path = Path(folder, "in")
    path.write_bytes(text if isinstance(text, bytes) else text.encode())
    arguments = parse(["smooth", str(path), *options])
    sheet, layout, data = smooth._read(arguments)
    table, notes = smooth._table(arguments, sheet, layout, data)
    return table, "\n".join([*sheet.notes, *data.notes, *notes])


def values_of(table):
    return pd.DataFrame({table.names[i]: table.numbers[i] for i in table.columns})

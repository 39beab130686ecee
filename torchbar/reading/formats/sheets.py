"""Spreadsheets: finds the sheet and its header."""

from ...checks import InputError, listing
from ..words import normal
from .file import File
from .header import find_header
from .tables import SAMPLE_ROWS, Table, from_columns


def read_sheet(file: File) -> Table:
    import fastexcel

    request = file.request
    try:
        book = fastexcel.read_excel(file.path)
    except fastexcel.FastExcelError as error:
        raise InputError(f"{file} cannot be opened as a spreadsheet: {error}") from None
    names = book.sheet_names
    if isinstance(request.sheet, int):
        names = names[request.sheet :][:1]
    elif request.sheet is not None:
        names = [name for name in names if normal(name) == normal(request.sheet)]
    if not names:
        raise InputError(
            f"sheet: {file} has no sheet {request.sheet!r}; it has {listing(book.sheet_names)}."
        )

    wanted, tables = {normal(name) for name in request.named_columns}, {}
    for name in names:
        cells = book.load_sheet(name, header_row=None, skip_rows=0, dtypes="string").to_polars()
        rows = [[cell or "" for cell in row] for row in cells.head(SAMPLE_ROWS).rows()]
        if any(map(any, rows)):
            source = f"{file}, sheet {name!r}"
            header = find_header(rows, request, source)
            frame = from_columns(source, cells[header.first_row :]).frame
            tables[name] = Table(source, frame, header.names, header.first_row + 1)
    fitting = [name for name, table in tables.items() if wanted <= set(map(normal, table.columns))]
    if len(fitting or tables) != 1:
        raise InputError(
            f"{file} has data on {listing(fitting or tables) or 'no sheet'}. Choose one with sheet."
        )
    return tables[next(iter(fitting or tables))]

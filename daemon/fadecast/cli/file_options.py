"""The options that every command which reads files shares."""

from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from fadecast.readers import ReadOptions

CellId = Annotated[
    str | None, typer.Option(metavar="ID", help="The cell. Default: the file's name up to the first dot.")
]
UntilDay = Annotated[
    float | None, typer.Option(metavar="D", min=0, help="Stop D days after each cell's first sample.")
]


def read_options(context: typer.Context) -> "ReadOptions":
    from fadecast.readers import ReadOptions

    return ReadOptions(cell_id=context.params.get("cell"))

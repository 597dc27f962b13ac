"""`fetalview fetch`: download a record from PhysioNet."""

from typing import Annotated

import typer

from fetalview.cli.terminal import show_progress_bar
from fetalview.formats.physionet import DATABASES, fetch_record, list_records

_DATABASE_HELP = (
    f"The fetal databases are {', '.join(database.name for database in DATABASES)}. Any other "
    "open database works too, as NAME or NAME/VERSION."
)


def run_command(
    database: Annotated[str, typer.Argument(help=_DATABASE_HELP)],
    record: Annotated[
        str | None, typer.Argument(help="A record, such as r01. Omit it to list the records.")
    ] = None,
) -> None:
    """Download a record from PhysioNet with its annotations, and print the file to open."""
    if record is None:
        print("\n".join(list_records(database)))
        return
    with show_progress_bar(f"{database} {record}") as progress:
        path = fetch_record(database, record, progress)
    print(path)

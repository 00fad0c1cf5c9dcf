"""Setting a cell's attributes, and making groups from them."""

from collections import defaultdict
from collections.abc import Mapping, Sequence

from fadecast.errors import UsageError
from fadecast.lab.attributes import checked_attributes
from fadecast.pipeline.refresh import changing
from fadecast.workspace import Lab, find_cell
from fadecast_storage import annotations, cells
from fadecast_storage.views import queries


def set_attributes(lab: Lab, cell_id: str, values: Mapping[str, str]) -> None:
    """Give a cell attributes, which outrank those from imports. An empty value removes one."""
    given = checked_attributes(values)
    with changing(lab) as connection:
        key = find_cell(connection, cell_id, lock=True).id
        annotations.set_attributes(connection, key, annotations.USER, given)
        # An empty value is kept only to hide an import's. Otherwise it would hide that of a later import too.
        imported = annotations.read_attributes(connection, key, imports_only=True)
        annotations.forget_attributes(
            connection, key, [name for name in given if not (given[name] or name in imported)]
        )
        held = annotations.read_attributes(connection, key)
        checked_attributes(
            {name: held[name] for name in held if name != annotations.GROUP}
        )  # there may be too many now
        cells.mark_pending(connection, [key])


def groups_by(lab: Lab, names: Sequence[str]) -> dict[str, list[str]]:
    """Sort cells into groups that agree in these attributes. A cell that has none of them is left out."""
    names = list(checked_attributes(dict.fromkeys(names, "")))
    by_cell: dict[str, dict[str, str]] = defaultdict(dict)
    with lab.db.read() as connection:
        for cell_id, name, value in queries.select_rows(connection, "cell_attributes", "cell_id", name=names):
            by_cell[cell_id][name] = value
    for name in names:
        if not any(name in own for own in by_cell.values()):
            raise UsageError(f"No cell has the attribute {name!r}. `fadecast show CELL` lists a cell's attributes.")
    groups = defaultdict(list)
    for cell_id, own in by_cell.items():
        groups[" ".join(f"{name}={own[name]}" for name in names if name in own)].append(cell_id)
    return dict(sorted(groups.items()))

"""Settings that cannot do what their writer meant, or that no longer fit the stored results."""

from contextlib import suppress

from sqlalchemy.exc import DBAPIError

from fadecast.settings import Settings
from fadecast.settings.cell_types import hidden_entries
from fadecast.workspace import Lab
from fadecast_storage import cells


def unreachable_type_notes(settings: Settings) -> list[str]:
    """Point out each cell type that gets no cells because an earlier one takes them all."""
    return [
        f"cell_types.{name} can never match, since cell_types.{taker} comes first and takes its cells. Move it up."
        for name, taker in hidden_entries(settings.cell_types).items()
    ]


def _outdated(lab: Lab) -> dict[str, bool]:
    """The cells whose results follow other settings than the lab's, each with whether a daemon looks after it."""
    with lab.db.read() as connection:
        listed, settings = cells.all_cells(connection, lab.daemon), lab.settings
    return {
        cell.cell_id: cell.is_live
        for cell in listed
        if cell.recipe is not None
        if (cell.entry, cell.group_name)
        != (settings.entry_text(cell.cell_id), settings.group_of(cell.cell_id, cell.named_group))
    }


def follow_settings(lab: Lab) -> None:
    """Work out again what the settings have outdated, so that no stale result is shown. A reader may lack the right."""
    if not all(_outdated(lab).values()):
        from fadecast.pipeline.refresh import refresh

        with suppress(DBAPIError):
            refresh(lab)


def settings_notes(lab: Lab) -> list[str]:
    """Return the notes on unreachable types, and one on cells whose results still follow other settings."""
    notes = unreachable_type_notes(lab.settings)
    if stale := list(_outdated(lab)):
        names = ", ".join(stale[:3]) + f" and {len(stale) - 3:,} more" * (len(stale) > 3)
        notes.append(f"The results of {names} were worked out with other settings. Restart the daemon to apply these.")
    return notes

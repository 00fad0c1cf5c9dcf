"""Notes on settings that cannot do what their writer meant, or that no longer fit the stored results."""

from fadecast.settings import Settings
from fadecast.settings.cell_types import hidden_entries
from fadecast.workspace import Lab
from fadecast_storage import derived


def unreachable_type_notes(settings: Settings) -> list[str]:
    """Point out each cell type that gets no cells because an earlier one takes them all."""
    return [
        f"cell_types.{name} can never match, since cell_types.{taker} comes first and takes its cells. Move it up."
        for name, taker in hidden_entries(settings.cell_types).items()
    ]


def settings_notes(lab: Lab) -> list[str]:
    """Return those notes, and one on cells whose results were worked out with other settings."""
    with lab.db.read() as connection:
        stored = derived.settings_by_cell(connection)
    notes = unreachable_type_notes(lab.settings)
    if stale := [cell_id for cell_id, entry in stored if entry != lab.settings.entry_text(cell_id)]:
        names = ", ".join(stale[:3]) + f" and {len(stale) - 3:,} more" * (len(stale) > 3)
        notes.append(
            f"The results of {names} were worked out with other settings or an earlier release. "
            "Restart the daemon, or run `fadecast rebuild`."
        )
    return notes

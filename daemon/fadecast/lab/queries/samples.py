"""A cell's stored samples."""

from collections.abc import Iterator

from fadecast.features.cleaning import blank_probe_errors
from fadecast.features.spec import WINDOW_S
from fadecast.pipeline.stored_formats import to_samples
from fadecast.samples import Samples, join_samples
from fadecast.workspace import Lab, find_cell
from fadecast_storage import samples


def recent_samples(lab: Lab, cell_id: str, hours: float = 6.0) -> Samples:
    """Return the hours up to the cell's last sample, with probe errors blanked."""
    with lab.db.read() as connection:
        cell = find_cell(connection, cell_id)
        if cell.last_s is None or cell.open_window is None:
            return join_samples([])
        from_s = cell.last_s - 3600 * hours
        indexes = range(int(from_s // WINDOW_S), cell.open_window + 1)
        found = join_samples([to_samples(samples.load_window(connection, cell.id, k)) for k in indexes])
    found = found[found.time_s >= from_s]
    return Samples(found.time_s, found.current_a, found.voltage_v, blank_probe_errors(found.temperature_c))


def all_samples(lab: Lab, cell_id: str) -> Iterator[Samples]:
    """Yield everything that is stored, strays too, in order and a window at a time."""
    with lab.db.read() as connection:
        key = find_cell(connection, cell_id).id
        indexes = list(samples.window_counts(connection, key))

    def read(index: int) -> Samples:
        with lab.db.read() as connection:
            return to_samples(samples.load_window(connection, key, index))

    return map(read, indexes)

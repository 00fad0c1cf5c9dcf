"""What a lab's weekly meeting asks: what ended, what comes free, what needs attention, and how the groups stand."""

import msgspec

from fadecast.lab.queries.groups import Comparison, compare_groups
from fadecast.lab.queries.listing import as_of_now, recent_groups, view_records
from fadecast.lab.wording import seconds_of
from fadecast.samples import DAY_S
from fadecast.workspace import Lab
from fadecast_storage.choices import Show
from fadecast_storage.records import AlertRow, ListedCell, Selection
from fadecast_storage.views import cell_list

_MOST_GROUPS = 12  # they make 66 pairs, which is as many as a page can hold
_MOST_UNDATED = 25


class Week(msgspec.Struct, frozen=True):
    """Holds all that the weekly report shows."""

    days: int  # looked back, and ahead
    counts: dict[Show, int]
    ended: list[ListedCell]
    ending: list[ListedCell]
    undated: list[ListedCell]  # the next to end of those that are on test with no dates
    attention: list[ListedCell]
    comparison: Comparison
    group_count: int


def week_of(lab: Lab, days: int) -> Week:
    """Gather the report, looking so many days back and ahead."""
    as_of = as_of_now(lab)
    with lab.db.read() as connection:
        counts = cell_list.filter_counts(connection, as_of)
        wanted = Selection("ended"), Selection("dated"), Selection("undated"), Selection("running", sort="condition")
        ended, dated, undated, on_test = (cell_list.find_cells(connection, one, as_of) for one in wanted)
    reach_s, groups = days * DAY_S, recent_groups(lab)
    # A table with no dates cannot say when its cell ended, so it counts from when that became known.
    end_at = {alert.cell_id: alert.raised_at for alert in view_records(lab, AlertRow, "id", kind="eol_reached")}
    end_at |= {cell.cell_id: cell.eol_at for cell in ended if cell.eol_at}
    return Week(
        days,
        counts,
        [cell for cell in ended if cell.cell_id in end_at and seconds_of(end_at[cell.cell_id]) > as_of.now_s - reach_s],
        [cell for cell in dated if cell.eol_at and seconds_of(cell.eol_at) < as_of.now_s + reach_s]
        + [cell for cell in undated if cell.remaining_days is not None and cell.remaining_days < days],
        undated[:_MOST_UNDATED],
        [cell for cell in on_test if cell.warning or cell.condition in ("quiet", "fast")],
        compare_groups(lab, groups[:_MOST_GROUPS]),
        len(groups),
    )

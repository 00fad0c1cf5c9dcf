"""What a lab's weekly meeting asks: what ended, what comes free, what needs attention, and how the groups stand."""

import msgspec

from fadecast.lab.queries.groups import Comparison, compare_groups
from fadecast.lab.queries.listing import as_of_now, recent_groups
from fadecast.lab.wording import seconds_of
from fadecast.samples import DAY_S
from fadecast.workspace import Lab
from fadecast_storage.records import ListedCell, Selection, Show
from fadecast_storage.views import cell_list

_MOST_GROUPS = 12  # they make 66 pairs, which is as many as a page can hold


class Week(msgspec.Struct, frozen=True):
    """Holds all that the weekly report shows."""

    days: int  # looked back, and ahead
    counts: dict[Show, int]
    ended: list[ListedCell]
    ending: list[ListedCell]
    attention: list[ListedCell]
    comparison: Comparison
    group_count: int


def week_of(lab: Lab, days: int) -> Week:
    """Gather the report, looking so many days back and ahead."""
    as_of = as_of_now(lab)
    with lab.db.read() as connection:
        counts = cell_list.filter_counts(connection, as_of)
        ended, dated, on_test = (
            cell_list.find_cells(connection, selection, as_of)
            for selection in (Selection("ended"), Selection("dated"), Selection("running", sort="condition"))
        )
    reach_s, groups = days * DAY_S, recent_groups(lab)
    return Week(
        days,
        counts,
        [cell for cell in ended if cell.eol_at and seconds_of(cell.eol_at) > as_of.now_s - reach_s],
        [cell for cell in dated if cell.eol_at and seconds_of(cell.eol_at) < as_of.now_s + reach_s],
        [cell for cell in on_test if cell.warning or cell.condition in ("quiet", "fast")],
        compare_groups(lab, groups[:_MOST_GROUPS]),
        len(groups),
    )

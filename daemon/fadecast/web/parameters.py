"""The request parameters that the pages and the API share."""

from typing import Annotated, Literal

from fastapi import Depends, Query, Request
from pydantic import StringConstraints

from fadecast.lab.attributes import parse_attributes
from fadecast.lab.queries.groups import Comparison, compare_groups
from fadecast.lab.queries.listing import recent_groups
from fadecast.workspace import Lab
from fadecast_storage.choices import Show, Sort
from fadecast_storage.records import Selection

NO_NUL = r"^[^\x00]*$"  # PostgreSQL refuses that character
Text = Annotated[str, StringConstraints(pattern=NO_NUL)]
_DEFAULT_GROUPS = 6  # as many as the chart has colours


def _lab(request: Request) -> Lab:
    lab: Lab = request.app.state.lab
    return lab


def _selection(
    show: Annotated[Show, Query(description="Which cells, by how they stand.")] = "all",
    q: Annotated[
        str, Query(description="Text in the id, type, group, note or an attribute.", max_length=1000, pattern=NO_NUL)
    ] = "",
    group: Annotated[str, Query(description="One group of replicates.", pattern=NO_NUL)] = "",
    where: Annotated[tuple[Text, ...], Query(description="Attributes, each as NAME=VALUE.", max_length=20)] = (),
    sort: Sort = "eol_at",
    descending: bool = False,
) -> Selection:
    return Selection(show, q.strip(), sort, descending, group_name=group or None, attributes=parse_attributes(where))


def _comparison(
    request: Request,
    name: Annotated[tuple[Text, ...], Query(description="Default: the six that were tested last.", max_length=50)] = (),
    unit: Literal["days", "cycles"] | None = None,
) -> Comparison:
    lab = _lab(request)
    return compare_groups(lab, list(dict.fromkeys(name)) or recent_groups(lab)[:_DEFAULT_GROUPS], unit)


TheLab = Annotated[Lab, Depends(_lab)]
Compared = Annotated[Comparison, Depends(_comparison)]
Wanted = Annotated[Selection, Depends(_selection)]
# Ids travel in the query, since browsers and proxies rewrite slashes and dots in a path.
Id = Annotated[str, Query(alias="id", pattern=NO_NUL)]

"""`fadecast evaluate`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from fadecast.cli.console import console, opened, printable, progress_bar, table_of
from fadecast.cli.models import TypeName
from fadecast.cli.status import AsJson
from fadecast.errors import FadecastError, UsageError


def evaluate(
    context: typer.Context,
    mode: Annotated[
        Literal["live", "paper", "all"], typer.Option(help="Live forecasts, or the paper's trials with features known.")
    ] = "live",
    type_name: TypeName = None,
    report: Annotated[Path, typer.Option(metavar="FILE", help="Where to write the HTML.")] = Path("evaluation.html"),
    seed: Annotated[int | None, typer.Option(min=0, max=2**31 - 1, help="Default: training.seed.")] = None,
    folds: Annotated[int, typer.Option(min=2, help="Live: folds by cell.")] = 5,
    splits: Annotated[int, typer.Option(min=1, max=1000, help="Paper: random splits.")] = 20,
    training_cells: Annotated[int, typer.Option(min=2, help="Paper: training cells in each.")] = 50,
    life_days: Annotated[
        tuple[float, float] | None, typer.Option(metavar="MIN MAX", help="Paper: only cells that lived this long.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """Score the method on stored cells, and write a report. It changes no model.

    Example: fadecast evaluate --mode paper --life-days 15 40
    """
    import msgspec

    from fadecast.lab.evaluation import prepare
    from fadecast.model.training import paper, scoring
    from fadecast.web.report import live_section, paper_sections, render

    if report.is_dir() or not report.parent.is_dir() or report.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"Cannot write the report to {report}. Give --report an .html file in a folder that exists.")
    with opened(context) as lab:
        evaluation = prepare(lab, type_name, seed)
    sections, figures = [], dict[str, object]()
    with progress_bar() as bar:
        if mode != "paper":
            advance = partial(bar.advance, bar.add_task("Live", total=1))
            outcomes = evaluation.live(folds, advance)
            sections.append(live_section(outcomes, folds))
            figures["live"] = scoring.summarise(outcomes)
        if mode != "live":
            advance = partial(bar.advance, bar.add_task("Features known", total=1))
            results = evaluation.features_known(life_days, training_cells, splits, advance)
            sections += paper_sections(results)
            figures["paper"] = paper.summarise(results)
    subject = (
        f"Cell type {evaluation.type_name}: {len(evaluation.records)} stored cells, seed {evaluation.options.seed}."
    )
    if as_json:
        print(msgspec.json.format(msgspec.json.encode(figures)).decode())
    else:
        out = console()
        out.print(printable(subject))
        for section in sections:
            out.print(f"\n{section.title}", style="bold")
            out.print(section.method, table_of(section.headings, section.rows), sep="\n")
    try:
        report.write_text(render(subject, sections), encoding="utf-8")
    except OSError as error:
        raise FadecastError(f"Cannot write {report}: {error.strerror}. Choose another place with --report.") from None
    console(stderr=True).print("", printable(f"The report, with plots, is in {report}."), sep="\n")

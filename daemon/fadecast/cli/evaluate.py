"""`fadecast evaluate`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Literal

import typer

from fadecast.cli.console import console, printable, progress_bar, settings_of, table_of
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
    from dataclasses import replace

    import msgspec

    from fadecast.model import lives, paper, scoring
    from fadecast.service.lab import open_lab
    from fadecast.service.records import choose_type, load_records
    from fadecast.service.retraining import options_of
    from fadecast.web.report import live_section, paper_sections, render

    if report.is_dir() or not report.parent.is_dir() or report.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"Cannot write the report to {report}. Give --report an .html file in a folder that exists.")
    settings = settings_of(context)
    options = options_of(settings) if seed is None else replace(options_of(settings), seed=seed)
    with open_lab(settings, read_only=True) as lab:
        name = choose_type(lab, type_name)
        records, spec = load_records(lab, name), lab.spec(name)
    sections, figures = [], dict[str, object]()
    with progress_bar() as bar:
        if mode != "paper":
            advance = partial(bar.advance, bar.add_task("Live", total=1))
            outcomes = scoring.cross_validate(records, spec, options, folds, advance)
            sections.append(live_section(outcomes, folds))
            figures["live"] = scoring.summarise(outcomes)
        if mode != "live":
            least, most = life_days or (0, float("inf"))
            chosen = [record for record in records if least <= (lives.life_days(record, spec) or 0) <= most]
            advance = partial(bar.advance, bar.add_task("Features known", total=1))
            results = paper.run_trials(chosen, spec, options, training_cells, splits, advance)
            sections += paper_sections(results)
            figures["paper"] = paper.summarise(results)
    subject = f"Cell type {name}: {len(records)} stored cells, seed {options.seed}."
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

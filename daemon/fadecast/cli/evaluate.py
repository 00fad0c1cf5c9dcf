"""`fadecast evaluate`."""

from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fadecast.cli.console import console, opened, printable, progress_bar, table_of
from fadecast.cli.models import TypeName
from fadecast.cli.status import AsJson
from fadecast.errors import FadecastError, UsageError

if TYPE_CHECKING:
    from fadecast.web.evaluation_report import Section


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
    tables: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Score the general model on these capacity tables instead.")
    ] = None,
    refit: Annotated[bool, typer.Option("--refit", help="Tables: fit it again without each family in turn.")] = False,
    as_json: AsJson = False,
) -> None:
    """Score the method on stored cells, and write a report. It changes no model.

    Example: fadecast evaluate --mode paper --life-days 15 40
    """
    from fadecast.lab.models.evaluation import load_evaluation
    from fadecast.training import paper, scoring
    from fadecast.web.evaluation_report import live_sections, paper_sections

    if report.is_dir() or not report.parent.is_dir() or report.suffix.lower() not in (".html", ".htm"):
        raise UsageError(f"Cannot write the report to {report}. Give --report an .html file in a folder that exists.")
    if tables:
        return _evaluate_tables(tables, refit, seed or 0, report, as_json)
    if refit:
        raise UsageError("--refit is for a folder of capacity tables. Name it with --tables.")
    with opened(context) as lab:
        evaluation = load_evaluation(lab, type_name, seed)
    sections, figures = [], dict[str, object]()
    with progress_bar() as bar:
        if mode != "paper":
            advance = partial(bar.advance, bar.add_task("Live", total=1))
            found, by_table = evaluation.live(folds, advance)
            sections += live_sections(found, by_table, folds)
            figures["live"] = scoring.summarise(found.by_model or found.by_general)
            figures |= {"general": scoring.summarise(found.by_general), "tables": by_table}
            figures["steadiness"] = found.steadiness()
        if mode != "live":
            advance = partial(bar.advance, bar.add_task("Features known", total=1))
            results = evaluation.features_known(life_days, training_cells, splits, advance)
            sections += paper_sections(results)
            figures["paper"] = paper.summarise(results)
    count = len(evaluation.records) + len(evaluation.tables)
    subject = f"Cell type {evaluation.type_name}: {count} stored cells, seed {evaluation.options.seed}."
    return _present(subject, sections, figures, report, as_json)


def _evaluate_tables(folder: Path, refit: bool, seed: int, report: Path, as_json: bool) -> None:
    from fadecast.lab.models.data_sets import read_sets, score_sets
    from fadecast.training.scoring import overall
    from fadecast.web.evaluation_report import data_set_sections

    with progress_bar() as bar:
        advance = partial(bar.advance, bar.add_task("Tables", total=1))
        scores = score_sets(read_sets(folder), refit, seed, advance)
    model = "a general model of the folder's other families" if refit else "the shipped general model"
    figures = {"alone": overall([s.alone for s in scores]), "with_peers": overall([s.with_peers for s in scores])}
    subject = f"The capacity tables in {folder}, forecast by {model}."
    _present(subject, data_set_sections(scores, figures), {"data_sets": scores, "overall": figures}, report, as_json)


def _present(subject: str, sections: list["Section"], figures: dict[str, object], report: Path, as_json: bool) -> None:
    import msgspec

    from fadecast.web.evaluation_report import render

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

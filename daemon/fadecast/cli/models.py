"""`fadecast train` and `fadecast models`."""

from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from fadecast.cli.console import console, opened, print_json, printable, progress_bar, table_of
from fadecast.cli.status import AsJson, to_minute
from fadecast.errors import UsageError

if TYPE_CHECKING:
    from fadecast.workspace import Lab

app = typer.Typer(help="List, activate, export and load models.\n\nExample: fadecast models")

TypeName = Annotated[str | None, typer.Option("--type", metavar="NAME", help="Needed if there are several.")]
_OVERRIDE = "Default: the setting of this name under [training]."


def train(
    context: typer.Context,
    type_name: TypeName = None,
    force: Annotated[bool, typer.Option("--force", help="Activate it even if it is no better.")] = False,
    splitter: Annotated[Literal["curvature", "kmeans", "nelder-mead"] | None, typer.Option(help=_OVERRIDE)] = None,
    feature_count: Annotated[int | None, typer.Option(min=1, max=74, help=_OVERRIDE)] = None,
    correlation_limit: Annotated[float | None, typer.Option(min=0.01, max=1, help=_OVERRIDE)] = None,
    improvement_threshold: Annotated[float | None, typer.Option(min=0, max=100, help=_OVERRIDE)] = None,
    max_submodels: Annotated[int | None, typer.Option(min=1, max=50, help=_OVERRIDE)] = None,
    seed: Annotated[int | None, typer.Option(min=0, max=2**31 - 1, help=_OVERRIDE)] = None,
) -> None:
    """Fit a model on stored cells, and use it if it forecasts better.

    Example: fadecast train --type a123-lfp
    """
    from fadecast.features.regions import PERCENTILES, VARIABLES
    from fadecast.lab.models.retraining import options_of, retrain
    from fadecast.lab.models.stored_models import choose_type, model_of

    with opened(context) as lab:
        name = choose_type(lab, type_name)
        with progress_bar() as bar:
            bar.add_task(f"Training {name}", total=None)
            run = retrain(lab, name, options_of(lab.settings, **context.params), force)
        model = model_of(lab, str(run.candidate_id))
        _refresh_forecasts(lab)
    out = console()
    bounds = [[name, *(f"{b:.2f}" for b in row)] for name, row in zip(VARIABLES, model.percentiles, strict=True)]
    out.print(table_of(["Percentile", *map(str, PERCENTILES)], bounds))
    out.print(f"\nFeatures: {', '.join(model.piecewise.features)}")
    out.print(f"Sub-models: {len(model.piecewise.breaks) + 1}. Cells: {len(model.training_cells)}.")
    out.print("Scores: " + ", ".join(f"{score} {value:.3g}" for score, value in run.scores.items()))
    out.print(printable(f"{run.candidate_id} was {run.outcome}. {run.reason}"), style="bold")


def _refresh_forecasts(lab: "Lab") -> None:
    from fadecast.pipeline.refresh import refresh

    with progress_bar() as bar:
        refresh(lab, partial(bar.advance, bar.add_task("Forecasting", total=1)))


@app.callback(invoke_without_command=True)
def _default(context: typer.Context, as_json: AsJson = False) -> None:
    if context.invoked_subcommand is None:
        list_models(context, as_json)


@app.command("list")
def list_models(context: typer.Context, as_json: AsJson = False) -> None:
    """List the stored models and the latest retraining decisions.

    Example: fadecast models list --json
    """
    from fadecast.lab.models.stored_models import stored_models
    from fadecast.lab.queries.listing import view_records
    from fadecast_storage.records import DecisionRow

    with opened(context, create=True) as lab:
        rows, runs = stored_models(lab), view_records(lab, DecisionRow, "id", newest=10)
    if as_json:
        print_json(rows)
        return
    out = console()
    lines = [
        [r.model_id, r.cell_type, "active" * r.is_active, r.source, to_minute(r.created_at), str(r.cell_count)]
        for r in rows
    ]
    headings = ["Model", "Type", "", "Source", "Stored (UTC)", "Cells"]
    out.print(table_of(headings, lines, left=5) if rows else "No models yet. `fadecast train` fits one.")
    if runs:
        lines = [[to_minute(r.decided_at), r.cell_type, r.candidate_id or "-", r.outcome, r.reason] for r in runs]
        out.print("", table_of(["Decided (UTC)", "Type", "Candidate", "Outcome", "Why"], lines, left=5, wrap=True))


@app.command()
def activate(
    context: typer.Context, model: Annotated[str, typer.Argument(metavar="MODEL")], type_name: TypeName = None
) -> None:
    """Forecast with a stored model from now on.

    Example: fadecast models activate lab-1f0c2a9b7e
    """
    from fadecast.lab.models import stored_models

    with opened(context) as lab:
        name = stored_models.activate(lab, model, type_name)
        _refresh_forecasts(lab)
    print(printable(f"{name} now uses {model}."))


@app.command()
def export(
    context: typer.Context,
    model: Annotated[str, typer.Argument(metavar="MODEL", help="An id, or a cell type for its active model.")],
    file: Annotated[Path, typer.Argument(metavar="FILE")],
) -> None:
    """Write a model to a file.

    Example: fadecast models export a123-lfp lfp.model
    """
    from fadecast.lab.models.stored_models import model_file

    with opened(context) as lab:
        _write_model(file, partial(model_file, lab, model))


@app.command()
def fit_general(
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    folders: Annotated[list[Path], typer.Argument(metavar="FOLDER...")],
    without: Annotated[list[str] | None, typer.Option(metavar="FAMILY", help="Leave this family out.")] = None,
) -> None:
    """Fit the general model to folders of capacity tables, and write it to a new file.

    Example: fadecast models fit-general general.json tables/
    """
    from fadecast.lab.models import data_sets

    _write_model(file, partial(data_sets.fit_general, folders, without or []))


def _write_model(file: Path, make: Callable[[], bytes]) -> None:
    """Create the file first, so that a wrong name does not cost a long fit."""
    from fadecast.lab.queries.export import new_file

    with new_file(file):
        file.write_bytes(data := make())
    print(printable(f"Wrote {file} ({len(data) / 1e6:.2f} MB)."))


@app.command()
def load(
    context: typer.Context,
    file: Annotated[Path, typer.Argument(metavar="FILE")],
    type_name: TypeName = None,
    use: Annotated[bool, typer.Option("--activate", help="Forecast with it from now on.")] = False,
) -> None:
    """Store a model from a file.

    Example: fadecast models load lfp.model --activate
    """
    from fadecast.lab.models.stored_models import choose_type, store_model
    from fadecast.model.piecewise.model_file import MAX_BYTES

    try:
        with file.open("rb") as source:
            data = source.read(MAX_BYTES + 1)
    except OSError as error:
        raise UsageError(f"Cannot read {file}: {error.strerror}. Check the path.") from None
    with opened(context, create=True) as lab:
        name = choose_type(lab, type_name)
        model_id = store_model(lab, name, data)
    advice = "" if use else f" `fadecast models activate {model_id}` uses it."
    print(printable(f"Stored {model_id} for {name}.{advice}"))
    if use:
        activate(context, model_id, name)

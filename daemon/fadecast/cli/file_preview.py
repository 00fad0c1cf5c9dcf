"""What `import --dry-run` prints."""

from collections.abc import Sequence
from pathlib import Path

from fadecast.cli.console import progress_bar
from fadecast.cli.file_progress import FileProgress
from fadecast.lab.imports.preview import preview_import
from fadecast.readers import ReadOptions


def show_preview(paths: Sequence[Path], options: ReadOptions, until_day: float | None, command: Sequence[str]) -> None:
    """Print each file's cells and notes, and fail if any file cannot be read."""
    with progress_bar() as bar:
        progress = FileProgress(bar, "stored", command=command)
        preview, heading = preview_import(paths, options, until_day), None
        for line in preview.passed_over:
            progress.say(line)
        for cell in preview.cells:
            if heading != (heading := (cell.source, *cell.notes)):
                for line in (f"{cell.source}:", *(f"  {note}" for note in cell.notes)):
                    progress.say(line)
            facts = [f"{cell.rows:,} {cell.kind}"] * (cell.kind != "attributes")
            if cell.capacities:
                facts.append("from {:.6g} to {:.6g} ".format(*cell.capacities) + cell.capacity_unit)
            facts += [f"over {cell.days:,.2f} days"] if cell.days else []
            facts += [f"group {cell.group}"] if cell.group else []
            facts += [f"{name}={value}" for name, value in cell.attributes.items()]
            progress.say(f"  cell {cell.cell_id}: {', '.join(facts)}")
        for source, error in preview.refused.items():
            progress.fail(source, error)
        progress.say("Nothing was stored.")
    progress.finish()

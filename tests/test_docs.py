"""The manual names all that the product has, and its examples work."""

import re
import subprocess
import time
import tomllib
from pathlib import Path

import pytest
import typer
from pydantic import BaseModel

from fadecast import settings
from fadecast.cli.main import app
from fadecast.ingest.topics import cell_topic
from fadecast.pipeline.alerts import KINDS
from fadecast.samples import DAY_S
from fadecast.simulation.cycling import SimulatedCell, simulate
from fadecast_storage import tables
from fadecast_storage.views import queries
from fadecast_storage.views.definitions import view_queries
from support.cycles import START_S
from support.data import PROJECT
from support.labs import load, receive, refusal_counts, status
from support.processes import program

PAGES = {page.name: page.read_text("utf-8") for page in (PROJECT / "README.md", *(PROJECT / "docs").glob("*.md"))}
MANUAL = "\n".join(PAGES.values())
SOURCE = "\n".join(file.read_text("utf-8") for file in (PROJECT / "daemon").rglob("*.py"))


def examples(language, text=MANUAL):
    found = re.findall(rf"```{language}\n(.*?)```", text, re.DOTALL)
    assert found
    return found


def absent(names, page):
    assert names
    return [name for name in names if f"`{name}`" not in PAGES[page]]


def commands(command, name="fadecast"):
    yield name, command
    for word, inner in getattr(command, "commands", {}).items():
        yield from commands(inner, f"{name} {word}")


def test_every_command_and_option_is_in_the_manual():
    for name, command in commands(typer.main.get_command(app)):
        assert f"`{name}" in PAGES["commands.md"]
        assert name == "fadecast" or f"Example: {name}" in re.sub(r"--config \S+ ", "", command.help)
        for option in (text for parameter in command.params for text in parameter.opts if text.startswith("--")):
            assert re.search(rf"{option}(?![\w-])", MANUAL), f"{name} {option}"


def test_every_setting_is_in_the_manual():
    sections = [kind for kind in vars(settings).values() if isinstance(kind, type) and issubclass(kind, BaseModel)]
    keys = {key for kind in sections if kind is not settings.Settings for key in getattr(kind, "__annotations__", ())}
    keys = {key for key in keys if not key.startswith(("_", "model_"))} - {"sources"}
    assert not absent(keys | set(re.findall(r"FADECAST_[A-Z_]+[A-Z]", SOURCE)), "settings.md")
    assert all(re.search(rf"## `\[+{name}", PAGES["settings.md"]) for name in settings.Settings.model_fields)


def test_every_view_and_column_is_in_the_manual(lab):
    with lab.db.read() as connection:
        names = {c for view in view_queries("sqlite") for c in (view, *queries.columns_of(connection, view))}
    assert not absent({name for name in names if name.removesuffix("_change") not in tables.SHARE_NAMES}, "views.md")


def test_every_topic_alert_refusal_and_metric_is_in_the_manual():
    leaves = {"samples", *re.findall(r'cell_topic\([^()]*, "(\w+)"\)', SOURCE)}
    topics = [cell_topic("ID", leaf).replace("ID", "<cell_id>") for leaf in leaves]
    assert len(topics) > 1 and not absent([*topics, settings.Alerts().topic], "messages.md")
    assert not absent(re.findall(r'(?:RefusedError\(|_refuse_samples\(batch, cell_id, )"(\w+)"', SOURCE), "messages.md")
    assert not absent(KINDS, "alerts.md")
    metrics = re.findall(r'(Counter|Gauge)MetricFamily\(\s*"(\w+)"', SOURCE)
    assert not absent([name + "_total" * (kind == "Counter") for kind, name in metrics], "operations.md")


@pytest.mark.parametrize("name", PAGES)
def test_links_lead_somewhere_and_the_readme_leads_to_every_page(name):
    folder = PROJECT if name == "README.md" else PROJECT / "docs"
    assert name == "README.md" or f"(docs/{name})" in PAGES["README.md"]
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[name]):
        assert (folder / path).exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", PAGES[Path(path).name or name], re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_example_settings_payloads_and_queries_work(lab):
    for text in examples("toml"):
        settings.Settings.model_validate(tomllib.loads(text))
    receive(lab, *examples("json", PAGES["messages.md"])[0].splitlines())
    assert status(lab)["sample_count"] == 4 and not refusal_counts(lab)
    load(lab, "ch07", simulate(SimulatedCell(), time.time() - 24 * DAY_S, 24, 30))
    load(lab, "long-ago", simulate(SimulatedCell(), START_S, 24, 30))
    with lab.db.read() as connection:
        for query in examples("sql"):
            assert connection.exec_driver_sql(query).all(), query
        [free_soon] = [query for query in examples("sql") if "+7 days" in query]
        assert connection.exec_driver_sql(free_soon).scalars().all() == ["ch07"]


def test_the_readmes_publish_example_reaches_the_daemon(make_site):
    site = make_site().start()
    [command] = [text for text in examples("sh", PAGES["README.md"]) if "mosquitto_pub" in text]
    here = f"{program('mosquitto_pub')} -h 127.0.0.1 -p {site.settings.mqtt.port}"
    subprocess.run(command.replace("mosquitto_pub", here), shell=True, check=True, timeout=60)
    site.settle(1)
    assert site.sql("SELECT cell_id FROM cell_status") == [{"cell_id": "ch07"}]

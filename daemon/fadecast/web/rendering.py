"""The templates. All text is rendered and escaped here; scripts only refresh it and draw charts."""

from inspect import getmembers, isfunction
from pathlib import Path
from urllib.parse import urlencode

from jinja2 import Environment, FileSystemLoader, StrictUndefined

from fadecast.lab import wording


def link(page: str, /, **parameters: object) -> str:
    """Build a relative address, so that the dashboard also works under a proxy's prefix."""
    query = urlencode({name: value for name, value in parameters.items() if value}, doseq=True)
    return f"{page}?{query}" if query else page


_templates = Environment(
    loader=FileSystemLoader([Path(__file__).with_name(folder) for folder in ("templates", "static")]),
    autoescape=True,
    undefined=StrictUndefined,
    trim_blocks=True,
    lstrip_blocks=True,
)
_templates.globals |= {"link": link, "states": wording.STATES, "end_reasons": wording.END_REASONS}
_templates.filters |= dict(getmembers(wording, isfunction))


def html(template: str, **values: object) -> str:
    """Fill the template of this name."""
    return _templates.get_template(f"{template}.html").render(values, template=template)

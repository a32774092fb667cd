"""The one page. A file has its data inside, and the served page fetches them."""

import json
from pathlib import Path
from typing import Any

import jinja2

from thalweg.experiments.runs.journal import to_json

TEMPLATES = Path(__file__).with_name("templates")


def render(title: str, data: dict[str, Any] | None) -> str:
    from plotly.offline import get_plotlyjs

    environment = jinja2.Environment(loader=jinja2.FileSystemLoader(TEMPLATES), autoescape=True)
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    template = environment.get_template("page.html")
    return template.render(title=title, data=json.loads(to_json(data)), plotly=get_plotlyjs())

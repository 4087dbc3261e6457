"""The HTML report: one file, with no scripts and nothing to fetch."""

import base64
from importlib.resources import files

import jinja2
from xarray import Dataset

from peerflow.model.equations import write_event
from peerflow.report.figures.canvas import render
from peerflow.report.sections import sections_of
from peerflow.report.tables import table_of
from peerflow.report.wording import caption, model_of, numbers, options_of, title_of


def page_of(result: Dataset) -> str:
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    model, options = model_of(result), options_of(result)
    return environment.from_string(template).render(
        title=title_of(result),
        model=model,
        caption=caption(result),
        table=table_of(result),
        pictures=[(each.title, base64.b64encode(render([each], "svg")).decode()) for each in sections_of(result)],
        parameters={
            name: numbers(value)
            for name, value in {**model.parameters, **options.get("parameters", {})}.items()
            if name not in {**options.get("grid", {}), **options.get("free", {}), **options.get("controls", {})}
        },
        events={name: write_event(each) for name, each in model.events.items()},
        attrs=result.attrs,
    )

"""The HTML report: one file, with no scripts and nothing to fetch."""

import base64
from importlib.resources import files

import jinja2
from xarray import Dataset

from peerflow.report.cut_results import has_everyone
from peerflow.report.figures.layout.canvas import picture_of, single_figure
from peerflow.report.figures.layout.section import Section
from peerflow.report.kind import kind_of
from peerflow.report.result_sections import sections_of, setting_of
from peerflow.report.tables.model_tables import model_tables
from peerflow.results.recorded import drawn_names, model_of, options_of, title_of


def page_of(result: Dataset) -> bytes:
    """Return the report of a restored result."""
    template = files(__package__).joinpath("page.html").read_text(encoding="utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    kind = kind_of(result)
    model = model_of(result)
    options = options_of(result)
    varied = options[kind.varied] if kind.varied else drawn_names(result)
    varied = [varied] if isinstance(varied, str) else varied
    setting = setting_of(result)
    if not has_everyone(result) and kind.prints_csv:  # These are plain runs, which keep no totals.
        setting.append("In the summary, each compartment is summed over the groups that are left.")
    elif not has_everyone(result):
        setting.append("In the summary, a number that is not broken down by group still refers to the whole community.")
    page = environment.from_string(template).render(
        title=title_of(result),
        model=model if kind.has_one_model else None,
        setting=setting,
        table=kind.table(result),
        pictures=[(section.title, _as_base64(section)) for section in sections_of(result)],
        model_tables=model_tables(result, varied),
        attrs=result.attrs,
    )
    return page.encode()


def _as_base64(section: Section) -> str:
    return base64.b64encode(picture_of(single_figure(section), "svg")).decode()

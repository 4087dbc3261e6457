"""`reproduce`: one paper's results, beside peerflow's."""

import warnings
from importlib import import_module
from typing import TYPE_CHECKING

from peerflow.analysis.papers.record import Record
from peerflow.formats.models.model_file import load
from peerflow.model import values
from peerflow.model.errors import Caveat
from peerflow.progress.bars import with_progress_bars
from peerflow.results.provenance import provenance
from peerflow.results.schema import describe

if TYPE_CHECKING:
    import xarray

_PAPERS = {
    "chadwick": ("Chadwick, Dai and Thomopoulos (2021)", "suar-shares"),
    "tang": ("Tang and Ling (2022)", "relapse"),
    "yap": ("Yap, Choy, Tan and Ling (2023)", "substance-use"),
    "mushayabasa": ("Mushayabasa and Tapedzesa (2015)", "illicit-use"),
    "lenhart": ("Lenhart, Phillips and Strickland (draft)", "heroin"),
}


@with_progress_bars()
def reproduce(paper: str) -> "xarray.Dataset":
    """Recompute the tables and figures of "chadwick", "tang", "yap", "mushayabasa" or "lenhart".

    The result has `published`, `ours`, `verdict` and `reason` over `claim`, and a variable for each plot.
    """
    name = values.choice("paper", paper.lower() if isinstance(paper, str) else paper, _PAPERS)
    title, model = _PAPERS[name]
    record = Record()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", Caveat)  # The claims say what is not identifiable.
        import_module(f"{__package__}.{name}").recompute(record)
    attrs = {"analysis": "reproduce", "title": title} | provenance(load(model), {"paper": name})
    result = record.dataset().assign_attrs(attrs)
    describe(result)
    return result

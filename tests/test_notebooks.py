"""peerflow in a real Jupyter kernel: the tutorial, figures that are shown once, and progress bars."""

import os

import pytest

from docs.tools.pages import ROOT

nbclient = pytest.importorskip("nbclient", reason="the extra `test` has nbclient")
nbformat = pytest.importorskip("nbformat")
pytestmark = pytest.mark.slow

START = "import peerflow as pf\nresult = pf.simulate('suar-shares', end=1)"
PICTURES = {  # In this order, since the first cells have not imported pyplot.
    "pf.plot(result)": 1,
    "for _ in range(2): pf.plot(result)": 2,
    "import matplotlib.pyplot as plt": 0,
    "pf.plot(pf.load('suar'))": 1,
    "figure = pf.plot(result)": 1,
    "figure": 1,
    "pf.plot(result);": 1,
    "_, ax = plt.subplots()\npf.plot(result, ax=ax)": 1,
    "_, axes = plt.subplots(1, 2)\npf.plot(result, ax=axes[0])\npf.plot(result, ax=axes[1])": 1,
    "_, ax = plt.subplots()\npf.plot(result, ax=ax)\nax.set_title('Mine');": 1,
    "for _ in range(3):\n    pf.plot(result)\n    plt.show()": 3,
    "for _ in range(2):\n    pf.plot(result, ax=plt.subplots()[1])\n    plt.show()": 2,
    "pf.plot(result)\npf.plot(result)": 2,
    "pf.save(result, 'a.png')\npf.save(result, 'a.html')": 0,
    "assert not plt.get_fignums()": 0,
}


class Recording(nbclient.NotebookClient):
    """It keeps the HTML that each cell showed for a while."""

    def process_message(self, message, cell, index):
        if message["msg_type"] in ("display_data", "update_display_data"):
            cell.metadata.setdefault("shown", []).append(message["content"]["data"].get("text/html", ""))
        return super().process_message(message, cell, index)


def executed(notebook, folder):
    environment = {name: value for name, value in os.environ.items() if name not in ("MPLBACKEND", "PEERFLOW_PROGRESS")}
    client = Recording(notebook, timeout=900, resources={"metadata": {"path": str(folder)}})
    return client.execute(env=environment).cells


def notebook_of(*sources):
    return nbformat.v4.new_notebook(cells=[nbformat.v4.new_code_cell(source) for source in sources])


def pictures_in(cell):
    return sum("image/png" in output.get("data", {}) for output in cell.outputs)


def test_the_tutorial_runs_and_shows_each_figure_once(tmp_path):
    cells = executed(nbformat.read(ROOT / "docs" / "tutorial.ipynb", as_version=4), tmp_path)
    code = [cell for cell in cells if cell.cell_type == "code"]
    assert [pictures_in(cell) for cell in code] == [int("pf.plot(" in cell.source) for cell in code]
    assert sum(map(pictures_in, code)) >= 4
    assert not [output for cell in code for output in cell.outputs if "Warning" in output.get("text", "")]


def test_a_figure_is_shown_once(tmp_path):
    _, *cells = executed(notebook_of(START, *PICTURES), tmp_path)
    assert {cell.source: pictures_in(cell) for cell in cells} == PICTURES


def test_a_long_call_shows_a_bar_that_goes_away_unless_it_is_switched_off(tmp_path):
    impatient = "from peerflow.progress import bars\nbars._QUIET_FOR = bars._BETWEEN_UPDATES = 0.01"
    call = "result = pf.simulate('suar-shares', 'ssa', population=100_000, runs=200, seed=1)"
    *_, shown, _, silent = executed(notebook_of(START, impatient, call, "%env PEERFLOW_PROGRESS=0", call), tmp_path)
    assert len({html for html in shown.metadata["shown"] if "<progress value=" in html}) > 1
    assert [output.data["text/html"] for output in shown.outputs if "data" in output] == [""]
    assert silent.outputs == []

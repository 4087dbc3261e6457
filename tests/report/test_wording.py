"""Captions, and the words of figures and reports."""

import html
import re

import pytest

import peerflow as pf
from peerflow.report.kind import kind_of
from peerflow.report.result_sections import sections_of, setting_of
from peerflow.report.wording import brief, without_long_lists
from tests.report.crowded_samples import CROWDED_CALLS, crowded
from tests.report.samples import CALLS, SCHOOL, sample
from tests.report.test_plotting import words_in


@pytest.mark.parametrize(
    ("value", "words"),
    [
        (1 / 3, "0.3333"),
        (2.04, "2.04"),
        (2021.5, "2021.5"),
        (1234567.891, "1,234,568"),
        (1.23456e-8, "1.235e-08"),
        ([1 / 3, 2], "0.3333, 2"),
        ([2, 2, 2, 2, 2], "2"),
        ([step / 7 for step in range(1, 19)], "0.1429 to 2.571 over 18 groups"),
    ],
)
def test_a_value_in_a_caption(value, words):
    assert brief(value) == words


def test_a_caption_counts_the_rest_of_many_parameters():
    names = [f"k{number}" for number in range(20)]
    model = pf.Model(extends=SCHOOL, parameters=dict.fromkeys(names, 1))
    (caption,) = setting_of(pf.simulate(model, parameters=dict.fromkeys(names, 2 / 3), end=1))
    assert caption.endswith("k5 = 0.6667; 14 more.")


def test_a_caption_shortens_the_long_list_of_a_note():
    counts = ", ".join(f"S[age {age}] = 1,00{age}" for age in range(9))
    assert without_long_lists(f"It ends, with {counts}. Try again.").endswith("S[age 5] = 1,005, 3 more. Try again.")
    assert without_long_lists("At 1, 2.5, 3 it is 0.") == "At 1, 2.5, 3 it is 0."


@pytest.mark.slow
@pytest.mark.parametrize("name", CROWDED_CALLS)
def test_no_caption_or_heading_has_a_long_number_or_a_long_list(name):
    result = kind_of(crowded(name)).restored(crowded(name))
    sections = sections_of(result)
    keys = [key.label for section in sections for key in section.legend]
    words = " ".join([*setting_of(result), *(section.title for section in sections), *keys])
    assert not re.search(r"\.0*[1-9]\d{4}|([\d.]+, ){5}", words)


@pytest.mark.slow
@pytest.mark.parametrize("name", [name for name in CALLS if name != "reproduce"])
def test_figures_and_tables_use_the_fields_terms(name):
    result = sample(name).assign_attrs(notes="", note_records="[]")
    table = kind_of(result).table(result)
    words = " ".join([words_in(pf.plot(result)), *table.header, *table.notes, *(row[0] for row in table.rows)])
    assert not re.search(r"(?i)\b(chances?|doubt|middle \d+%|likeliest|fates)\b", words)


@pytest.mark.slow
def test_a_report_has_the_whole_model_as_text(tmp_path):
    model = pf.Model(
        extends=SCHOOL,
        definitions={"many": "V < 0.5"},
        stages={"V": 2},
        ties={
            "lapse": {"drop": ["N", "V"], "rate": 0.2},
            "avoid": {"drop": ["N", "V"], "add": "N", "rate": "quit / 2"},
            "meet": {"person": "N", "add": "N + V", "rate": 0.3},
        },
        labels={"many": "<script>alert(1)</script>"},
    )
    pf.save(pf.simulate(model, end=1, points=2)[["V"]], tmp_path / "a.html")
    part = (tmp_path / "a.html").read_text("utf-8").partition("<h2>The model</h2>")[2].partition("<details>")[0]
    assert "<script>" not in part
    words = " ".join(html.unescape(re.sub("<[^>]*>", " ", part)).split())
    for told in (
        "cost 3 * V",
        "many V < 0.5 <script>alert(1)</script>",
        "lapse a tie between N and V ends, at rate 0.2",
        "avoid a person in N rewires a tie from someone in V to someone in N, at rate quit / 2",
        "meet a person in N gains a tie to someone in N + V, at rate 0.3",
        "V 2, left by any transition",
        "beta 2 Taking up per year",
    ):
        assert told in words

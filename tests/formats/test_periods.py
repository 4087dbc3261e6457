"""Periods that are named by their ends, and CDC's weeks."""

import pytest

from peerflow.formats.series.series_table import read_table


def column_of(tmp_path, text, *roles):
    (tmp_path / "table.csv").write_text(text)
    table = read_table(tmp_path / "table.csv")
    return [table.rows[0][1][table.roles[role]] for role in roles]


@pytest.mark.parametrize(
    ("text", "start", "end"),
    [
        ("Year,Month,Period,Data Value\n2015,December,12 month-ending,4", "2015-01-01", "2016-01-01"),
        ("12 months ending,y\nJune 2016,4", "2015-07-01", "2016-07-01"),
        ("12 Month-ending Date,y\n2016-06-30,4", "2015-07-01", "2016-07-01"),
        ("date,Deaths in the twelve months ending\n2016-06,4", "2015-07-01", "2016-07-01"),
        ("MMWR Year,MMWR Week,Week Ending Date,y\n2021,1,2021-01-09,4", "2021-01-03", "2021-01-10"),
        ("weekendingdate,y\n20210109,4", "2021-01-03", "2021-01-10"),
        ("time,y\nWeek ending 1 May 2021,4", "2021-04-25", "2021-05-02"),
        ("series,Year ending March 2020,Year ending March 2021\ny,4,5", "2019-04-01", "2020-04-01"),
        ("year ending,y\n2015,4", "2015-01-01", "2016-01-01"),
        ("quarter ending,y\n2015 Q2,4", "2015-04-01", "2015-07-01"),
        ("period ending,y\n2015-03-17,4", "", "2015-03-18"),
        ("week ending,y\n3,4", "2.0", "3"),
    ],
)
def test_a_period_ends_with_the_day_or_month_that_is_named(tmp_path, text, start, end):
    assert column_of(tmp_path, text, "period_start", "period_end") == [start, end]


@pytest.mark.parametrize(
    ("text", "first_day"),
    [
        ("Year,Week,y\n2014,53,4\n2015,1,5", "2014-12-28"),
        ("Year,MMWR Week,y\n2020,1,4", "2019-12-29"),
        ("epi_year,epiweek,y\n2021,1,4", "2021-01-03"),
        ("ISO year,Week number,y\n2021,1,4", "2021-W1"),
    ],
)
def test_weeks(tmp_path, text, first_day):
    assert column_of(tmp_path, text, "time") == [first_day]

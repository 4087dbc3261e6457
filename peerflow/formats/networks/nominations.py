"""Tables with a row for each person, and columns for those whom they named."""

import re
from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import Any

from peerflow.formats.networks.node_labels import people_in, without_decimals
from peerflow.formats.networks.tie_columns import HEADINGS, ends_in
from peerflow.formats.tables.gaps import is_nobody
from peerflow.formats.tables.table import Table, counts_rows, warn_of_guess
from peerflow.model.errors import listed, warn

_NOMINATION = re.compile(
    r"(best|close|male|female|[mfb])?(friends?|fr?|net|nom(inee|ination)?|named|alter|peer|contact|partner|buddy|"
    r"choice|target)#(a?id)?|bestfriend"
)
_PADDING = re.compile(r"(?i)0|-\d*|9{2,}[78]?|none|nobody")
_LETTER = re.compile(r"[\s_.][a-jA-J]$|(?<=[a-z])[A-J]$")
_NAMED = re.compile(r"(?i)(alter|friend|nominee)[ _.]?(id|[ab])?")
_MOST_CODES = 10
_ANSWER = re.compile(r"(?i)age|sex|gender|grade|class|school|group|state|wave|year")


def _stem(heading: str) -> str:
    return re.sub(r"\d+", "#", re.sub(r"[\s_.]", "", heading.lower()))


def names_nominees(heading: str) -> bool:
    return bool(_NOMINATION.fullmatch(_stem(_LETTER.sub("1", heading))))


def is_nomination_header(header: Sequence[str]) -> bool:
    """Tell whether all the headings after the first differ only in one number. q5_1 and q6_2 are two questions."""
    stems = {_stem(name).removesuffix("#") for name in header[1:]}
    numbers = zip(*(re.findall(r"\d+", name) for name in header[1:]), strict=False)
    varying = sum(len({*own}) > 1 for own in numbers)
    return len(header) > 2 and len(stems) == 1 and varying < 2


def nomination_table(table: Table, is_certain: bool) -> Table | None:
    """Return only the respondents' column and then the nominees', or None if this is another kind of table."""
    if not table.header:
        return table if is_certain else None
    if table.row_labels and any(map(names_nominees, table.header)) and not _respondents_in(table.header):
        if not (is_certain or _labels_are_respondents(table)):
            return None
        table = table.with_labels_as("id")
    header = table.header
    if ends_in(header) and not is_certain:
        return None
    person = next(iter(_respondents_in(header)), 0)
    if person == 0 and is_nomination_header(header):
        return table
    nominees = [column for column, name in enumerate(header) if column != person and names_nominees(name)]
    if len(nominees) < 2:
        is_padded = nominees == [1] and len(header) == 2 and _padding_in(table)
        if is_certain or is_padded:
            return table
        nominees = _numbered_and_naming_people(table, person)
    elif is_certain:
        others = [column for column in range(len(header)) if column not in (person, *nominees)]
        nominees = sorted([*nominees, *(column for column in others if not _holds_answers(table, column, person))])
    if not nominees:
        return None
    if ignored := [name for column, name in enumerate(header) if name and column not in (person, *nominees)]:
        used = f'{listed(header[column] for column in nominees)} are read as the nominations of "{header[person]}"'
        remedy = 'To use those as attributes, give the table as people too. If they name people, head them "friend1"'
        warn_of_guess(table, used, ignored, f"{remedy} and so on.")
    columns = [table.column(column) for column in (person, *nominees)]
    rows = [(line, [*cells, *row[len(header) :]]) for (line, row), *cells in zip(table.rows, *columns, strict=True)]
    return table._replace(rows=rows, header=[header[column] for column in (person, *nominees)])


def _labels_are_respondents(table: Table) -> bool:
    """Two columns such as friend1 and friend2 may also be the two ends of each tie, beside mere row numbers."""
    columns = [column for column, name in enumerate(table.header) if names_nominees(name)]
    if len(columns) != 2:
        return len(columns) > 2
    labels = table.labels
    firsts, seconds = ([*map(without_decimals, table.column(column))] for column in columns)
    if any(map(is_nobody, firsts)):
        return True
    named = {cell for cell in (*firsts, *seconds) if not is_nobody(cell)}
    has_gaps = any(map(is_nobody, seconds))
    are_named = 2 * len(named & {*labels}) > len(labels)
    names_oneself = any(label in pair for label, *pair in zip(labels, firsts, seconds, strict=True))
    both = listed(table.header[column] for column in columns)
    if table.is_file:  # Whoever saves a column of labels is likelier to mean something by it.
        if are_named and names_oneself and counts_rows(labels):
            warn(
                f"{table.source}: each row's number is read as a person, who named {both}. If those are the two ends "
                'of a tie, give the format "edges".'
            )
        return are_named or has_gaps or not counts_rows(labels)
    if names_oneself or not are_named:
        return False
    if has_gaps or not all(map(str.isdigit, labels)):
        return True
    if named <= {*labels}:
        warn(
            f"{table.source}: {both} are read as the two people of each tie, and the index is not used. If it says "
            'who named them, give the format "nominations"; and if not, "edges".'
        )
    return False


def _holds_answers(table: Table, column: int, person: int) -> bool:
    """Tell a column of other answers from one that names people. Answers repeat, or are nobody's labels."""
    respondents = [*map(without_decimals, table.column(person))]
    cells = [*map(without_decimals, table.column(column))]
    given = [cell for cell in cells if not (is_nobody(cell) or _PADDING.fullmatch(cell))]
    are_codes = 3 * len({*given}) < len(given) and len({*given}) <= _MOST_CODES
    are_strangers = 2 * len({*given} & {*respondents}) < len({*given}) and 2 * len(given) > len(cells)
    return bool(_ANSWER.fullmatch(table.header[column])) or are_codes or are_strangers


def _respondents_in(header: Sequence[str]) -> list[int]:
    """Return the columns whose headings may name the respondents, and "id" first."""
    found = [column for column, name in enumerate(header) if HEADINGS.fullmatch(name) and not name[-1].isdigit()]
    found = [column for column in found if not names_nominees(header[column])]
    found = [column for column in found if column == 0 or not _NAMED.fullmatch(header[column])]
    if not (found or names_nominees(header[0])):
        return [0]
    return sorted(found, key=lambda column: header[column].lower() != "id")


def _numbered_and_naming_people(table: Table, person: int) -> list[int]:
    """Return the numbered columns, such as q7_1 and q7_2, that hold most respondents' labels, if each has one row."""
    respondents = {*map(without_decimals, table.column(person))}
    if len(respondents) < len(table.rows) or len(_respondents_in(table.header)) > 1:
        return []
    families = defaultdict(list)
    for column, name in enumerate(table.header):
        families[re.sub(r"\d+$", "", name)].append(column)

    def named_in(columns: list[int]) -> int:
        return len(respondents & {without_decimals(cell) for column in columns for cell in table.column(column)})

    best = max((own for own in families.values() if len(own) > 1 and person not in own), key=named_in, default=[])
    return best if 2 * named_in(best) > len(respondents) else []


def add_nominations(graph: Any, table: Table) -> None:
    padding = _padding_in(table)
    if padding:
        warn(f"{table.source}: {listed(sorted(padding))} has no row, and is read as a code for naming nobody.")
    rows = [
        (line, cells[:1] + [cell for cell in cells[1:] if without_decimals(cell) not in padding])
        for line, cells in table.rows
    ]
    people = [people_in(table.place(line), cells) for line, cells in rows]
    graph.add_nodes_from(source for source, *_ in people)
    if table.header and len(graph) < len(people):
        again = Counter(source for source, *_ in people).most_common(1)[0][0]
        warn(
            f'{table.source}: some people, such as "{again}", have several rows, which are added up. If those are of '
            "different schools or waves, read each on its own."
        )
    graph.add_edges_from((source, target) for source, *targets in people for target in targets)
    graph.graph["_shape"] = "nominations"
    graph.graph["_notes"].append("Read as nominations, with arcs from the first person in a row to the others.")


def lists_those_named(header: Sequence[str]) -> bool:
    """Tell whether an edge list is a survey's, in which a code may stand for naming nobody."""
    return any(map(_NAMED.fullmatch, header[1:]))


def settle_padded_ties(graph: Any, table: Table) -> None:
    """In an edge list, a negative code that only ends ties is nobody. 0 or 99 may be a person, and is questioned."""
    numbers = [node for node in graph if isinstance(node, int)]
    codes = [node for node in numbers if not graph.out_degree(node) and _PADDING.fullmatch(str(node))]
    codes = [code for code in codes if graph.in_degree(code)]
    people = {*numbers} - {*codes}
    if not codes or min(people, default=0) < 0:
        return
    if negative := sorted(code for code in codes if code < 0):
        warn(f"{table.source}: {listed(map(str, negative))} has no row, and is read as a code for naming nobody.")
        graph.remove_nodes_from(negative)
    if not lists_those_named(table.header):
        return
    for code in (code for code in codes if code >= 0):
        is_repeated = graph.in_degree(code) > len(graph.pred[code])
        if is_repeated or code > 2 * max(people, default=0):
            warn(f'{table.source}: "{code}" is read as a person. If it means nobody, leave those cells empty.')


def _padding_in(table: Table) -> set[str]:
    """Return the codes that fill the places of people who were not named. No respondent has one as a label."""
    respondents = {*map(without_decimals, table.column(0))}
    highest = max((int(label) for label in respondents if label.isascii() and label.isdigit()), default=0)
    rows = [[without_decimals(cell) for cell in cells[1:] if not is_nobody(cell)] for _, cells in table.rows]
    codes = {cell for row in rows for cell in row if _PADDING.fullmatch(cell)}
    repeated = {code for code in codes if any(row.count(code) > 1 for row in rows)}
    if doubtful := sorted(repeated & respondents):
        warn(
            f'{table.source}: "{doubtful[0]}" has a row, so it is read as a person, though some name it twice. If it '
            "means nobody, leave those cells empty."
        )
    # Somebody who was absent may have the number 99.
    return {code for code in codes - respondents if code in repeated or code[0] != "9" or int(code) > highest}

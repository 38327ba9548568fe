"""SQL text means through asyncdb what it means to the server.

Each example is a query in two versions: one with parameters, which asyncdb must find, and one
with their values written in, which goes to the server untouched.
"""

import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from psycopg import pq

from asyncdb.sql.text import words
from tests.side_by_side.values import PATIENCE, WAYS, Sides, own_database, seeded

pytestmark = pytest.mark.timeout(PATIENCE)

NOISE = st.lists(
    st.sampled_from(
        [
            *(":a", " :b ", "::", ":", "\\:a", "\\", "'", '"', "--", "/*", "*/", "*", "/", "\n"),
            *("\r", "$$", "$é$", "$a", "$1", "%", "%s", "%(a)s", "%%", "e", "q'[", "]'", "é", " "),
            "__[POSTCOMPILE_a]",
        ]
    ),
    max_size=5,
).map("".join)


def without(*marks):
    def remove(text):
        while any(mark in text for mark in marks):
            for mark in marks:
                text = text.replace(mark, "")
        return text

    return NOISE.map(remove)


def joined(*parts):
    return st.tuples(*(st.just(p) if isinstance(p, str) else p for p in parts)).map("".join)


LINE_COMMENT = joined("--", without("\n", "\r"), st.sampled_from(["\n", "\r", "\r\n"]))
BLOCK_COMMENT = st.recursive(
    joined("/* ", without("/*", "*/"), " */"),
    lambda inner: joined("/* ", inner, without("/*", "*/"), " ", inner, "*/"),
    max_leaves=4,
)
GAP = st.just("") | st.just(" ") | LINE_COMMENT | BLOCK_COMMENT
BREAK = joined(st.sampled_from(["", " ", "\t"]), st.sampled_from(["\n", "\r"]) | LINE_COMMENT)
PLAIN = NOISE.map(lambda text: text.replace("'", "''") + "'")
ESCAPED = st.tuples(NOISE, st.sampled_from(["''", "\\'"])).map(
    lambda drawn: drawn[0].replace("\\", "\\\\").replace("'", drawn[1]) + "'"
)
STRINGS = st.one_of(
    joined(st.sampled_from(["'", "N'", "name'", "text '"]), PLAIN),
    joined("'", PLAIN, BREAK, "'", PLAIN),
    joined(st.sampled_from(["E'", "e'"]), ESCAPED),
    joined("E'", ESCAPED, BREAK, BREAK | st.just(""), "'", ESCAPED),
    joined("U&'", PLAIN, " UESCAPE '!'"),
    st.tuples(st.sampled_from(["$$", "$é$", "$_1$", "$€$", "$e$"]), NOISE).map(
        lambda drawn: drawn[0] + drawn[1] + drawn[0]
    ),
)
# <<a>> stands for the parameter, and <colon> for a colon that needs its escape.
VALUES = st.sampled_from(
    [
        *(
            "<<a>>::text",
            "<<a>>::text::int",
            "<<b>>::text::int::text",
            "7%<<a>>::text::int",
            "7 % 4",
        ),
        *("array[<<a>>::text,<<b>>::text]", "array[[<<a>>::text],[<<b>>::text]]", "b'1'::text"),
        *(
            f"(array[5,6,7])[{subscript}]"
            for subscript in (
                *(
                    "1:2",
                    ":2",
                    "2:",
                    "1 :2",
                    "(1):n",
                    "n:n",
                    "1 :n",
                    "<<a>>::text::int",
                    "<colon>n",
                ),
                *("<<a>>::text::int:n", "1<colon><<b>>::text::int", "1: <<b>>::text::int", '"n":n'),
            )
        ),
    ]
)
LABELS = st.one_of(
    st.just(""),
    st.sampled_from([" as a$b$", " as é$$", " as €$a$", " as e"]),
    joined(
        st.sampled_from([' as "x', ' as U&"x']),
        without("\\").map(lambda text: text.replace('"', '""')),
        '"',
    ),
)
COLUMNS = st.lists(joined(GAP, STRINGS | VALUES, GAP, LABELS, GAP), min_size=1, max_size=4)
QUERIES = COLUMNS.map(lambda columns: f"select {','.join(columns)} from (select 2 as n) t")


def versions(query):
    named = query.replace("<<", ":").replace(">>", "").replace("<colon>", "\\:")
    return named, query.replace("<<a>>", "('2')").replace("<<b>>", "('3')").replace("<colon>", ":")


@pytest.fixture(scope="module")
def database(postgres):
    with own_database(postgres) as made:
        yield made


@pytest.fixture(scope="module", params=WAYS)
def sides(request, database):
    with Sides(database[0], request.param) as sides:
        yield sides


def is_valid(admin, sql):
    return admin.pgconn.exec_(sql.encode()).status == pq.ExecStatus.TUPLES_OK


@seeded(150)
@given(query=QUERIES)
def test_parameters_are_where_the_server_would_see_them(database, sides, query):
    named, literal = versions(query)
    assume(is_valid(database[1], literal))
    cursor = database[1].execute(literal)
    rows = sides.wait(sides.direct.fetch_all, named, {"a": "2", "b": "3"})
    assert rows == cursor.fetchall()
    assert list(rows[0]._fields) == [column.name for column in cursor.description]


@seeded(300)
@given(
    opening=st.sampled_from(["'", "E'", "$$", "$é$", "1 /*", "1 --", '1 "', "1 a"]), data=st.data()
)
def test_any_noise_is_quoted_where_the_server_says_so(database, opening, data):
    """A last column is code if the server returns it, and quoted if it does not."""
    closing = st.sampled_from(["'", "$$", "$é$", "*/", "\n", '"', ""])
    ending = st.sampled_from(["", " --'", " --$$", " --$é$", " --*/", ' --"'])
    sql = data.draw(joined("select ", opening, NOISE, closing, ", 424242", ending))
    reply = database[1].pgconn.exec_(sql.encode())
    if reply.status == pq.ExecStatus.TUPLES_OK:
        is_code = reply.get_value(0, reply.nfields - 1) == b"424242"
        assert ("424242" in words(sql, "postgresql")) == is_code

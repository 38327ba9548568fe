"""Quotes, comments and parameters in each database's spelling."""

import pytest

from asyncdb.sql.text import as_clause, unquoted, words


@pytest.mark.parametrize(
    ("sql", "postgresql", "oracle"),
    [
        ("""a'b''c'."d""e"--f""", "a .quoted ", "a .quoted "),
        ("/* /* */ a */ b", "  b", "  a */ b"),
        ("q'[a' b ']' c", "q  b   c", "  c"),
        ("Nq'xa' b 'x' c", "Nq  b   c", "  c"),
        ("$$ a $$ b$$c", "  b$$c", "$$ a $$ b$$c"),
        ("E'\\' a' b", "  b", "E  a "),
        ("-- a\rb\nc", " \rb\nc", " \nc"),
        ("U&'a' U&\"b\"", "  quoted", "U&  U&quoted"),
    ],
)
def test_each_database_has_its_own_quoting(sql, postgresql, oracle):
    assert (words(sql, "postgresql"), words(sql, "oracle")) == (postgresql, oracle)


def test_unquoted_gives_places_in_the_text():
    assert list(unquoted("a 'b' c /* d */", "postgresql")) == [(0, 2), (5, 8)]


def test_oracles_parameters():
    sql = r"q'{it's :a}' || :b /* /* */ :c, json_object('k':d), \:new, x := :1"
    assert list(as_clause(sql, "oracle").compile().params) == ["b", "c", "1"]


@pytest.mark.parametrize("database", ["postgresql", "oracle"])
@pytest.mark.parametrize("opening", ["/*", "$a$b ", "E'\\", "q'[", "e''\n--", "$a", "%(", "[:"])
def test_openings_that_never_close_are_read_once(database, opening):
    """Searching to the end from each of them would outlast any time limit."""
    clause = as_clause(f":first {opening * 100_000}", database)
    assert list(clause.compile().params) == ["first"]

from tests.loops.guards import GUARDS, ROOT, pattern, relevant_tests


def test_each_guards_text_occurs_exactly_once_in_its_file():
    sources = {file: (ROOT / "alkcall" / file).read_text() for file in {row[0] for row in GUARDS}}
    assert [row for row in GUARDS if len(pattern(row[1]).findall(sources[row[0]])) != 1] == []
    assert all(relevant_tests(file).exists() for file in sources)

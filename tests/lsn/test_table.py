import random

import pytest

from emulator.errors import InputError
from emulator.lsn import LSN, table
from emulator.text import decode_text

HEADER = "source,target,logical_latency\n"
CLEAN = HEADER + "a,b,-3\nb,é,1200\n"
LATENCIES = {("a", "b"): -3, ("b", "é"): 1200}


@pytest.mark.parametrize(
    "data",
    [
        CLEAN.encode("utf-8-sig"),
        CLEAN.encode("cp1252"),
        CLEAN.replace(",", "\t").replace("\n", "\r\n").encode("utf-16"),
        ("sep=;\n" + CLEAN.replace(",", ";")).encode(),
        "Logical Latency (ticks);TARGET;Source\n-3;b;a\n1200,00;é;b".encode(),
        'Lab "B,,\n,,\n\nsource,target,logical_latency\n\na,b,−3\n,,\n# é\nb,e\u0301,1\u202f200\n'.encode(),
        ',from,to,λ,note,\n0, "a" , b ,–3,"two\nlines"\n1,b,é,1.200000e+03,,\n'.encode(),
    ],
)
def test_a_table_from_a_spreadsheet_reads_like_a_clean_one(tmp_path, data):
    (tmp_path / "t.csv").write_bytes(data)
    assert LSN.from_csv(tmp_path / "t.csv").latencies == LATENCIES


@pytest.mark.parametrize(
    ("text", "ticks"),
    [
        ("0", 0),
        ("+7", 7),
        ("- 7", -7),
        ("'-7", -7),
        ("(7)", -7),
        ("64.0", 64),
        ("0.000", 0),
        ("1e6", 10**6),
        ("1,234,567", 1234567),
        ("1.234,00", 1234),
        ("1'234", 1234),
        ("－６４", -64),
        (str(2**70 + 1), 2**70 + 1),
    ],
)
def test_whole_numbers_are_read_exactly(text, ticks):
    assert table.parse_ticks(text) == ticks


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("Title\n" + HEADER + "a,b,1\n\na,b,1\n", "line 5: the link a->b is a duplicate of line 3"),
        (HEADER + "a,b,1\nb,a,2.5\n", "line 3: '2.5' is a fraction"),
        (HEADER + "a,b,1e-9\n", "line 2: '1e-9' is a fraction"),
        (HEADER + "a,b,2,5\n", "line 2: the row has more cells"),
        (HEADER + "a,b,1.000\n", "line 2: '1.000' could be a fraction or have a thousands separator"),
        (HEADER + "a,b,1.23457E+11\n", "line 2: .* may have been rounded"),
        (HEADER + "a,b,10³\n", "line 2: '10³' is not a whole number"),
        (HEADER + "a,b,nan\n", "line 2: 'nan' is not a whole number"),
        (HEADER + "a,b\n", "line 2: the logical_latency is missing"),
        (HEADER + ",b,1\n", "line 2: the source is missing"),
        (HEADER + "a,a,1\n", "line 2: a is linked to itself"),
        (HEADER + "a\x1b[2J,b,1\n", "line 2: .* cannot be printed"),
        (HEADER[:-1] + ',note\na,b,1,"5 m\nb,a,2,x\n', "line 2: a quote opens here"),
        ("source,target,latency\na,b,1\n", "line 1: the header has no column logical_latency"),
        ("source,Source,target,logical_latency\n", "line 1: two columns are source"),
        ("a,b,1\n", "line 1: the table has no header"),
        ("", "line 1: the table has no header"),
        (HEADER + "a,b," + "9" * 2001, "line 2: .* limit of 2,000 digits"),
        (HEADER + "a" * 201 + ",b,1", "line 2: .* limit of 200 characters"),
        (HEADER + "," * 100_001, "line 2: .* limit of 100,000 characters"),
        (HEADER + "\n" * 1_100_000, "limit of 1,000,000 rows"),
    ],
    ids=lambda value: value[-40:],
)
def test_a_bad_table_is_refused_with_its_line(text, message):
    with pytest.raises(InputError, match=f"^t.csv.*{message}"):
        table.parse_latencies(text, "t.csv")


def test_names_stay_text_in_a_spreadsheet_and_read_back():
    names = ["=1+1", "@SUM(A1)", "-x", "+x", "'=x", "'plain", 'a,"b";c', "#1", "007"]
    network = LSN({(name, "hub"): -1 for name in names})
    text = network.to_csv()
    assert not any(line.lstrip('"').startswith(tuple("=+-@")) for line in text.splitlines())
    assert table.parse_latencies(text, "t.csv") == network.latencies


def test_a_damaged_table_is_read_or_refused_and_nothing_else():
    draw = random.Random(7)
    pieces = [
        piece.encode() for piece in [*"\"',;\t|\n\r\0-−.e9#= λ\ufeff\u2028", "e999", "9" * 5000, HEADER]
    ]
    outcomes = set()
    for attempt in range(4000):
        data = bytearray(CLEAN.encode(draw.choice(["utf-8", "utf-8", "utf-8", "utf-16", "cp1252"])))
        for _ in range(draw.randint(1, 4)):
            at = draw.randrange(len(data) + 1)
            data[at : at + draw.randrange(3)] = draw.choice([*pieces, b"", draw.randbytes(2)])
        try:
            network = LSN(table.parse_latencies(decode_text(bytes(data), "t.csv"), "t.csv"))
        except InputError as error:
            assert str(error).startswith("t.csv"), f"{attempt=}"
            outcomes.add("refused")
        else:
            assert table.parse_latencies(network.to_csv(), "again") == network.latencies, f"{attempt=}"
            outcomes.add("read")
    assert outcomes == {"read", "refused"}

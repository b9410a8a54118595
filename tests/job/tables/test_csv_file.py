"""Bond and site tables as spreadsheets and scripts save them."""

import pytest

from gpmpi.job import job_difference, read_job, reread_job
from tests.job.jobs import TEXT, job, refusal, saved

BONDS = "i,j,factor\n0,1,1.5\n1,2,-0.25\n"
SAME_BONDS = {
    "clean": BONDS,
    "no header": BONDS.partition("\n")[2],
    "mark and CRLF": BONDS.replace("\n", "\r\n").encode("utf-8-sig"),
    "UTF-16 and tabs": BONDS.replace(",", "\t").encode("utf-16"),
    "semicolons and decimal commas": "sep=;\n" + BONDS.replace(",", ";").replace(".", ","),
    "title, gaps and note": "Bonds, März 2024\n\ni,j,factor,\n0,1,1.5,\n,,,\n1,2,−0.25,\n\nEnd".encode(),
    "code page": ("Münster\n" + BONDS).encode("cp1252"),
    "units": BONDS.replace("factor\n", "factor\n-,-,[Hz]\n"),
    "savetxt": "# i j re im\n0.0e+00  1.0e+00 1.5 0\n1 2 -0.25 0\n",
    "data frame": ",u,v,w\n0,0,1,1.5\n1,1,2,-0.25\n",
    "other order and quotes": '"Factor","J","I","note"\n"1.5","1","0","a,\nb"\n"-0.25","2","1",""\n',
}


def graph(path):
    return {"lattice": {"sites": 3, "bonds": path, "hopping": {"a": 1}}}


def by_site(path, shape=3, **keys):
    return {"lattice": {"shape": shape}, "parameters": {"U": {"file": path, **keys}}}


@pytest.mark.parametrize("content", SAME_BONDS.values(), ids=SAME_BONDS)
def test_the_same_bonds(tmp_path, content):
    (term,) = job(**graph(saved(tmp_path, content, "bonds.csv"))).space.hopping
    assert [*zip(term.to_sites, term.from_sites, term.factors, strict=True)] == [(0, 1, 1.5), (1, 2, -0.25)]


@pytest.mark.parametrize(
    "content",
    [
        "i,j,re,im\n0,1,1,2\n1,2,0,-1",
        "0,1,1+2i\n1,2,-i",
        "0,1,(1+2j)\n1,2,(0-1j)",
        "0\t1\t1.0 + 2.0im\n1\t2\t0.0 - 1.0im",
        "0,1,10.*^-1 + 2.*I\n1,2,-1.*I",
        "i j re im\n0 1 0.1D+01 0.2D+01\n1 2 0.0D+00 -0.1D+01",
        "0, 1, 1 + 2*i\n1, 2, -1j",
    ],
)
def test_complex_factors(tmp_path, content):
    assert job(**graph(saved(tmp_path, content, "b.csv"))).space.hopping[0].factors.tolist() == [1 + 2j, -1j]


@pytest.mark.parametrize(
    ("content", "keys"),
    [
        ("1\n2\n3\n4", {}),
        ("1,2\n3,4", {}),
        (",value\n0,1\n1,2\n2,3\n3,4", {}),
        ("F,U\n0,1\n0,2\n0,3\n0,4", {}),
        ("F,Δ\n0,1\n0,2\n0,3\n0,4", {"column": "Δ"}),
        ("0,1\n0,2\n0,3\n0,4", {"column": 1}),
        ("site,value\n4,4\n1,1\n3,3\n2,2", {}),
        ("y,x,value\n0,0,1\n0,1,3\n1,0,2\n1,1,4", {}),
    ],
)
def test_the_same_values_by_site(tmp_path, content, keys):
    assert job(**by_site(saved(tmp_path, content, "u.csv"), [2, 2], **keys)).points[0]["U"].tolist() == [
        1,
        2,
        3,
        4,
    ]


@pytest.mark.parametrize(
    ("tables", "content", "words"),
    [
        (graph, "i,j\n0,1\n\n1,3", "line 4: there is no site 3"),
        (graph, "#DIV/0!,1\n1,2", 'line 1: column 0 has "#DIV/0!"'),
        (graph, "0,1,(0.25)", 'has "(0.25)"'),
        (graph, "0,1,2\n1,2,", "line 2: column 2 is empty"),
        (graph, "0;1;1,250", "ambiguous"),
        (graph, "0;1;1,250\n1;2;0.5", "ambiguous"),
        (graph, "0;1;1,234.5\n1;2;0,5", "ambiguous"),
        (graph, "0,1,0,5", "in doubt"),
        (graph, "i,j,phase\n0,1,2", "in doubt"),
        (graph, "i,j,factor\n0,1,0,5", "more cells than the header"),
        (graph, "i,j", "no rows"),
        (graph, 'i,j,note\n0,1,"open\n1,2,shut', "line 2 of the table"),
        (by_site, "U\n0,5\n1,5\n2,5", "Decimals need a point"),
        (by_site, "U\nNaN\n1\n2", "line 2"),
        (by_site, "U\n1\n2", "2 rows of numbers from line 2 on, for 3 sites"),
        (by_site, "site,U\n0,1\n0,2\n1,3", "2 distinct values"),
        (lambda path: by_site(path, column="detunning"), "detuning\n1\n2\n3", "Did you mean 'detuning'?"),
    ],
)
def test_a_doubtful_table_is_refused(tmp_path, tables, content, words):
    assert words in refusal(tables(saved(tmp_path, content, "table.csv")))


def test_tables_lie_beside_the_job_and_travel_with_it(tmp_path):
    table = saved(tmp_path, BONDS, "bonds.csv")
    path = saved(tmp_path, TEXT + '[lattice]\nsites = 3\nbonds = "bonds.csv"\nhopping = { a = 1 }')
    first = read_job(path)
    table.write_text(BONDS.replace("1.5", "1.25"))
    assert job_difference(first, reread_job(first.source)) is None
    assert "factors[0] is 1.5 in one job and 1.25" in job_difference(first, read_job(path))


def test_a_table_in_a_code_page_is_read_and_its_messages_name_the_page(tmp_path):
    path = saved(tmp_path, "①損失,光\n1,4\n2,−5\n3,6".encode("cp932"), "u.csv")
    assert job(**by_site(path, column="光")).points[0]["U"].tolist() == [4, -5, 6]
    assert "u.csv (probably in Shift-JIS) has no column" in refusal(by_site(path, column="U"))


@pytest.mark.parametrize(
    "content",
    [
        '"1,234.5"\n-0.25\n"2,000"',
        "x;U\n0;1.234,5\n1;-0,25\n2;2.000",
        "x;U\n0;1\xa0234,5\n1;-0,25\n2;2\u202f000",
    ],
)
def test_marks_for_thousands_are_read_where_the_column_shows_them(tmp_path, content):
    assert job(**by_site(saved(tmp_path, content, "u.csv"))).points[0]["U"].tolist() == [1234.5, -0.25, 2000]


@pytest.mark.parametrize("header", ["T (ºC)", "Škoda", "Œuvre", "g¹x"])
def test_a_rare_western_letter_is_not_taken_for_half_of_an_asian_one(tmp_path, header):
    path = saved(tmp_path, f"other,{header}\n1,4\n2,5\n3,6".encode("cp1252"), "u.csv")
    assert job(**by_site(path, column=header)).points[0]["U"].tolist() == [4, 5, 6]


@pytest.mark.parametrize("content", [",0\n0,0\n1,1.5\n2,2", ",0\n,1.5\n,2", "0.0D0\n1.5D0\n2.D0"])
def test_a_series_without_a_name_and_an_exponent_without_a_sign_are_read(tmp_path, content):
    assert job(**by_site(saved(tmp_path, content, "u.csv"))).points[0]["U"].tolist() == [0, 1.5, 2]

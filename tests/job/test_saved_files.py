"""Job files as people save and type them."""

import pytest

from gpmpi.job import job_difference, read_job, reread_job
from tests.job.jobs import TEXT, edited, refusal, saved

VARIANTS = {
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "UTF-16": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "UTF-16 without a mark": TEXT.encode("utf-16-be"),
    "UTF-32": TEXT.encode("utf-32"),
    "code page": ("# Schrödinger\n" + edited("Driven", "Getriebener Ü")).encode("cp1252"),
    "code page dagger": edited("dag(a)", "a†").encode("cp1252"),
    "1e6": edited("1_000_000", "1e6"),
    "10^6": edited("1_000_000", '"10^6"'),
    "capital table": edited("[model]\nmodes", "[Model]\nMODES"),
    "capital words": edited('state = "coherent"', 'State = "Coherent"').replace("circular", "CIRCULAR"),
    "pasted minus": edited("-0.05", "−0.05").replace(" - ", " – "),
    "bare point": edited("0.5", ".5"),
    "string for a list": edited('["a"]', '"a"'),
    "curly quotes": edited('"circular"', "“circular”"),
    "odd spaces": edited(" = ", "\u00a0=\u200b "),
    "fence": f"```toml\n{TEXT}```",
    "sub-table": edited("[initial]\na = { state", "[initial.a]\nstate")
    .replace(", alpha", "\nalpha")
    .replace("}", ""),
}


@pytest.mark.parametrize("content", VARIANTS.values(), ids=VARIANTS)
def test_the_same_job(tmp_path, content):
    clean, typed = read_job(saved(tmp_path, TEXT)), reread_job(read_job(saved(tmp_path, content)).source)
    assert job_difference(clean, typed) is None
    assert (clean.dynamics, clean.points, clean.run) == (typed.dynamics, typed.points, typed.run)


def test_greek_names_and_complex_numbers_need_no_quotes(tmp_path):
    read = read_job(saved(tmp_path, edited("gamma", "γ").replace("-0.05", "1 + 2j")))
    assert read.points == ({"eps": 1 + 2j, "γ": 0.5},)


def test_a_code_page_is_not_guessed_where_it_could_change_the_model(tmp_path):
    message = refusal(saved(tmp_path, edited('"dag(a)*a"', '"a†*a"').encode("mac-roman")))
    assert "line 26" in message and "UTF-8" in message


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
        (b"a\0\0\0\x01\x02b" * 9, "not a text file"),
        (TEXT.encode("utf-16")[:-1], "cut short"),
        (b"", "needs [model]"),
    ],
    ids=["result", "binary", "cut", "empty"],
)
def test_other_files(tmp_path, content, cause):
    assert cause in refusal(saved(tmp_path, content))


def test_a_missing_file_and_a_folder(tmp_path):
    saved(tmp_path, TEXT)
    assert "Did you mean 'job.toml'?" in refusal(tmp_path / "jbo.toml")
    assert "cannot be read" in refusal(tmp_path)


@pytest.mark.parametrize(
    ("encoding", "name", "title"),
    [
        ("cp932", "Shift-JIS", "ソリトンの予測表"),
        ("cp932", "Shift-JIS", "表"),
        ("cp932", "Shift-JIS", "光"),
        ("cp932", "Shift-JIS", "①髙橋の実験～その２"),
        ("euc_jp", "EUC-JP", "吸収体の図表"),
        ("gbk", "GBK", "双光子吸收"),
        ("gbk", "GBK", "雙光子吸收"),
        ("gb18030", "GBK", "双光子吸收 a†²"),
        ("cp950", "Big5", "雷射成功"),
        ("cp949", "EUC-KR", "광자 흡수"),
        ("cp1252", "Windows-1252", "Größe à 5 µs"),
        ("cp1252", "Windows-1252", "Kerr’s"),
    ],
)
def test_a_code_page_is_read_in_a_title_and_named_elsewhere(tmp_path, encoding, name, title):
    """The second byte of ソ, 予, 表 and 功 is a backslash."""
    text = edited("Driven absorber", title)
    assert read_job(saved(tmp_path, text.encode(encoding))).title == title
    assert name in refusal(saved(tmp_path, text.replace('n = "dag', f'"{title}" = "dag').encode(encoding)))


@pytest.mark.parametrize(
    ("encoding", "name", "label"),
    [("euc_jp", "EUC-JP", "二光子吸収"), ("gbk", "GBK", "激光器（泵浦）"), ("cp950", "Big5", "第1次")],
)
def test_every_code_page_that_fits_is_named(tmp_path, encoding, name, label):
    assert name in refusal(saved(tmp_path, edited('n = "dag', f'"{label}" = "dag').encode(encoding)))


@pytest.mark.parametrize("encoding", ["cp932", "euc_jp"])
def test_a_lone_japanese_dagger_is_read(tmp_path, encoding):
    typed = read_job(saved(tmp_path, edited("dag(a)", "a†").encode(encoding)))
    assert job_difference(read_job(saved(tmp_path, TEXT)), typed) is None

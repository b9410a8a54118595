from pathlib import Path

import pytest

from gpmpi.results.io.writer import write_record
from tests.results.samples import SITES, make_record, with_provenance


@pytest.fixture(autouse=True)
def files(command):
    write_record("$a^$.h5", with_provenance(make_record(sites=SITES, trusted_until=1), title=r"$\frac$ 光"))
    write_record("exact.h5", with_provenance(make_record(), solver="exact"))


def test_files_are_overlaid_whatever_their_names_and_titles(command):
    done = command("plot", "$a^$.h5", "--only", "n,profile", "exact.h5")
    assert (done.status, done.out, done.err) == (0, "Wrote $a^$.png\n", "")
    assert Path("$a^$.png").read_bytes().startswith(b"\x89PNG")


def test_the_suffix_chooses_the_format(command):
    assert command("plot", "exact.h5", "--only", "n", "--label", "$1_$", "-o", "n.SVG").status == 0
    assert "<!-- $1_$ -->" in Path("n.SVG").read_text()


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        (["-o", "exact.h5"], "must end in"),
        (["-o", "missing/a.png"], "no folder"),
        (["--label", "a", "--label", "b"], "one for each"),
        (["other.h5"], "no such file"),
        (["--together", "n,b"], "--together: there is no observable b"),
        (["--rename", "tme=t"], "Did you mean time"),
        (["--rename", "n"], "NAME=TEXT"),
    ],
)
def test_bad_options_are_refused_and_nothing_is_lost(command, options, cause):
    done = command("plot", "exact.h5", *options)
    assert done.status == 2 and cause in done.err
    assert command("show", "exact.h5").status == 0

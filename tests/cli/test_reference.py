import sys

from tests.survey.helpers import ROOT, finish


def test_the_reference_tables_match_the_declarations():
    result = finish([sys.executable, ROOT / "scripts" / "write_reference.py", "--check"])
    assert (result.returncode, result.stderr) == (0, "")

import pytest

from tests.support.manual import ROOT, run_example


@pytest.mark.parametrize("script", sorted(ROOT.glob("examples/*.py")), ids=lambda path: path.name)
@pytest.mark.slow
def test_an_example(script, tmp_path):
    run_example(script, tmp_path)

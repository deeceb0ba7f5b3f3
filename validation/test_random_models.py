import pytest

from tests.solve.random_models import check_engines_agree


@pytest.mark.parametrize("seed", range(1, 9))
def test_the_engines_and_scipy_agree(seed, tmp_path):
    check_engines_agree(seed, 2 + seed % 4, tmp_path)

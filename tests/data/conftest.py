import pytest

from jaxepi.data import read_cases


@pytest.fixture
def read(tmp_path):
    """Save text or bytes as a file, and read it: read("day,cases\\n0,1", "cases")"""

    def save_and_read(content, columns=None, **options):
        path = tmp_path / "cases.csv"
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_cases(path, columns, **options)

    return save_and_read

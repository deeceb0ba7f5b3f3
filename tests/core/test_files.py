import pytest

from jaxepi import InputError
from jaxepi.core.errors import require_extra
from jaxepi.core.host import files


def test_never_overwrites_unasked(tmp_path):
    path = tmp_path / "a.txt"
    files.write_text(path, "first", overwrite=False)
    with pytest.raises(InputError, match="--overwrite"):
        files.write_text(path, "second", overwrite=False)
    assert path.read_text() == "first"
    files.write_text(path, "third", overwrite=True)
    assert path.read_text() == "third"


def test_a_failed_write_leaves_the_old_file_and_no_scraps(tmp_path):
    path = tmp_path / "a.txt"
    path.write_text("old")

    def interrupted():
        with files.atomic_path(path, overwrite=True) as scratch:
            scratch.write_text("half")
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        interrupted()
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("a.txt", "old")]


def test_a_missing_extra_says_how_to_install_it():
    with pytest.raises(InputError, match=r"pip install '\.\[sbml\]'"):
        require_extra("no_such_module_here", "sbml")

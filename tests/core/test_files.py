import os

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


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX modes and links")
@pytest.mark.parametrize("mode", [0o600, 0o444, 0o775])
def test_a_link_stays_and_its_target_keeps_its_mode(tmp_path, mode):
    (tmp_path / "far").mkdir()
    link, target = tmp_path / "link.csv", tmp_path / "far" / "target"
    link.symlink_to("far/target")
    files.write_text(link, "first", overwrite=False)
    target.chmod(mode)
    with pytest.raises(InputError, match="exists"):
        files.write_text(link, "second", overwrite=False)
    with files.atomic_path(link, overwrite=True) as scratch:
        assert (scratch.suffix, scratch.stat().st_mode & 0o077) == (".csv", 0)
        scratch.write_text("third")
    assert link.is_symlink()
    assert (target.read_text(), target.stat().st_mode & 0o777) == ("third", mode)


@pytest.mark.skipif(os.name != "posix", reason="needs POSIX pipes and links")
def test_what_is_not_a_file_is_never_replaced(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    (tmp_path / "loop").symlink_to("loop")
    for name, message in {"pipe": "a pipe", "loop": "back to itself", ".": "a folder"}.items():
        with pytest.raises(InputError, match=message):
            files.write_text(tmp_path / name, "text", overwrite=True)
    assert (tmp_path / "pipe").is_fifo()


@pytest.mark.parametrize("ending", [".xlsx", ".XLS", ".parquet", ".csv.gz", ".json", ".png", ".nc"])
def test_an_ending_never_lies(tmp_path, ending):
    with pytest.raises(InputError, match=r"Use \.csv"):
        files.write_text(tmp_path / f"a{ending}", "1,2", overwrite=False, endings=[".csv"])
    for name in ("a.csv", "a.txt", "a", "beta-0.5"):
        files.write_text(tmp_path / name, "1,2", overwrite=False, endings=[".csv"])
    assert len(list(tmp_path.iterdir())) == 4

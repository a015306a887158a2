import os
import signal
import stat
import subprocess
import sys

import pytest

from jaxmember.errors import InputError
from jaxmember.io.atomic import atomic_write, check_writable

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


def write(path, text, then_fail=False):
    with atomic_write(path) as draft:
        draft.write_text(text)
        if then_fail:
            raise KeyboardInterrupt


def test_a_failure_leaves_the_old_file_and_nothing_else(tmp_path):
    write(path := tmp_path / "out.csv", "old")
    with pytest.raises(KeyboardInterrupt):
        write(path, "new", then_fail=True)
    check_writable(tmp_path / "other.csv")
    assert (list(tmp_path.iterdir()), path.read_text()) == ([path], "old")


@posix
def test_permissions_are_the_usual_ones_or_the_old_ones(tmp_path):
    (tmp_path / "plain").write_text("")
    write(path := tmp_path / "out.csv", "")
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    path.chmod(0o640)
    write(path, "")
    assert stat.S_IMODE(path.stat().st_mode) == 0o640


@posix
def test_a_link_stays_a_link(tmp_path):
    (link := tmp_path / "latest").symlink_to("real")
    write(link, "new")
    assert link.is_symlink()
    assert (tmp_path / "real").read_text() == "new"


@posix
def test_a_pipe_is_written_and_not_replaced(tmp_path):
    os.mkfifo(pipe := tmp_path / "pipe")
    with open(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        write(pipe, "rows")
        assert reader.read() == b"rows"
    assert pipe.is_fifo()


@posix
def test_a_redirected_descriptor_keeps_what_it_holds(tmp_path):
    with open(tmp_path / "out", "w") as redirected:
        print("first", file=redirected, flush=True)
        write(f"/dev/fd/{redirected.fileno()}", "second")
        print("third", file=redirected)
    assert (tmp_path / "out").read_text() == "first\nsecondthird\n"


@pytest.mark.parametrize("attempt", [check_writable, lambda path: write(path, "")])
def test_a_bad_place_is_explained(tmp_path, attempt):
    with pytest.raises(InputError, match="no folder"):
        attempt(tmp_path / "missing" / "out.csv")
    with pytest.raises(InputError, match="is a folder"):
        attempt(tmp_path)


KILLED = """
import signal, sys
from jaxmember.io.atomic import atomic_write

with atomic_write(sys.argv[1]) as draft:
    draft.write_text("half")
    signal.raise_signal(int(sys.argv[2]))
"""


@posix
@pytest.mark.parametrize(("name", "left"), [("SIGTERM", 0), ("SIGKILL", 1)])
def test_a_killed_writers_folder_goes_at_once_or_with_the_next_write(tmp_path, name, left):
    number = getattr(signal, name)
    assert subprocess.run([sys.executable, "-c", KILLED, tmp_path / "out.csv", str(number.value)]).returncode == -number
    assert len(list(tmp_path.iterdir())) == left
    write(path := tmp_path / "other.csv", "")
    assert list(tmp_path.iterdir()) == [path]


def test_a_live_writers_folder_is_left_alone(tmp_path):
    with atomic_write(tmp_path / "slow.csv") as draft:
        draft.write_text("slow")
        write(tmp_path / "quick.csv", "")
    assert (tmp_path / "slow.csv").read_text() == "slow"

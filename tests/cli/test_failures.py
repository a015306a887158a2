"""What the process shows and leaves when it is interrupted, or cannot write."""

import os
import subprocess
import sys

import pytest

COMMAND = """
import sys
from jaxmember.cli import app, main

@app.command()
def work():
{}

sys.argv[1:] = ["work"]
main()
"""
INTERRUPTED_IN_THE_COLLECTOR = """
    import gc, signal, time
    gc.callbacks.append(lambda *_: (gc.callbacks.clear(), signal.raise_signal(signal.SIGINT)))
    signal.signal(signal.SIGINT, signal.default_int_handler)
    gc.collect()
    for _ in range(500):
        time.sleep(0.01)
    print("went on")
"""
DISK_FULL = """
    import pandas, openpyxl, resource
    from jaxmember.io.tables.table_writer import write_table
    resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))
    write_table(pandas.DataFrame({"x": range(2000)}), "tracks.xlsx")
"""


def run(body, folder):
    return subprocess.run([sys.executable, "-c", COMMAND.format(body)], cwd=folder, capture_output=True, text=True)


def test_ctrl_c_in_a_callback_of_the_collector_ends_the_command(tmp_path):
    done = run(INTERRUPTED_IN_THE_COLLECTOR, tmp_path)
    assert done.returncode != 0
    assert (done.stdout, "Traceback" in done.stderr) == ("", False)


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_workbook_that_cannot_be_written_gets_one_line(tmp_path):
    done = run(DISK_FULL, tmp_path)
    assert (done.returncode, done.stderr.count("\n"), list(tmp_path.iterdir())) == (1, 1, [])
    assert "Cannot write tracks.xlsx" in done.stderr

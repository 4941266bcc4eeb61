"""Results reach their files, whatever the path is and whatever becomes of the terminal."""

import errno
import os
import stat
import subprocess
import sys
from pathlib import Path

import pytest
from click.testing import CliRunner
from law_examples import example_law

import optihold as oh
from optihold.base.atomic import WriteError, write_atomically
from optihold.cli import main
from optihold.io.tables import write_table

LAW = example_law("polynomial", degree=2)
WRITERS = {
    "table.csv": lambda path: write_table(path, [("name", ["θ"])]),
    "law.json": LAW.save,
    "law.c": lambda path: LAW.export_c(path.parent),
}
PLANT = """\
import sympy as sp
import optihold as oh

x, u = sp.symbols("θ 力")
problem = oh.Problem(oh.Plant([x], [u], [u]), Q=1, R=1, h=1)
print("a plant of", x)
"""
SOLVE = "solve plant.py --x0 2 --out out.csv --trajectory path.csv"
COST = 4 * (1 + 5**0.5) / 2


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("plant.py").write_text(PLANT, "utf-8")


def command(arguments, **streams):
    return subprocess.run(
        [sys.executable, "-m", "optihold", *arguments.split()],
        **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE} | streams,
    )


def assert_solved():
    assert oh.read_states("out.csv", ["θ", "cost"])[0] == pytest.approx([2, COST])
    assert oh.read_states("path.csv", ["θ"])[0] == 2


@pytest.mark.parametrize("name", WRITERS)
def test_a_writer_follows_links_keeps_modes_and_fills_pipes(name):
    plain, link, pipe = (Path(kind, name) for kind in ("plain", "link", "pipe"))
    WRITERS[name](plain)
    for path in (link, pipe):
        path.parent.mkdir()
    link.symlink_to("../real")
    WRITERS[name](link)  # The link dangles at first.
    for mode in (0o600, 0o664, 0o755):
        Path("real").write_text("old")
        Path("real").chmod(mode)
        with Path("real").open() as reader:
            WRITERS[name](link)
            assert reader.read() == "old"
        assert (link.is_symlink(), stat.S_IMODE(link.stat().st_mode)) == (True, mode)
        assert Path("real").read_bytes() == plain.read_bytes()

    os.mkfifo(pipe)
    with os.fdopen(os.open(pipe, os.O_RDONLY | os.O_NONBLOCK), "rb") as reader:
        WRITERS[name](pipe)
        assert reader.read() == plain.read_bytes()
    assert pipe.is_fifo()


def test_a_device_is_written_into():
    controller, terminal = os.openpty()
    write_atomically(os.ttyname(terminal), "text")
    assert os.read(controller, 10) == b"text"
    os.close(controller)
    os.close(terminal)


def test_an_open_descriptor_is_appended_to():
    Path("log").write_text("before ")
    with Path("log").open("a") as log:
        Path("link").symlink_to(f"/dev/fd/{log.fileno()}")
        write_atomically("link", "during ")
        log.write("after")
    assert Path("log").read_text() == "before during after"


def test_a_failed_write_leaves_the_old_file_and_no_draft(monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(WriteError, match="Free some space"):
        write_atomically("plant.py", "new")
    assert [path.read_text("utf-8") for path in Path().iterdir()] == [PLANT]
    Path("loop").symlink_to("loop")
    with pytest.raises(WriteError, match="symbolic links"):
        write_atomically("loop", "new")


def test_files_are_written_when_the_reader_has_gone():
    reader, writer = os.pipe()
    os.close(reader)
    done = command(SOLVE, stdout=writer, stderr=writer)
    os.close(writer)
    assert done.returncode == 0
    assert_solved()


def test_lost_output_is_an_error_after_the_files_are_written():
    with Path("plant.py").open("rb") as read_only:
        done = command(SOLVE, stdout=read_only)
    assert done.returncode == 1
    assert done.stderr.splitlines()[-1].startswith(b"Error: Cannot write standard output")
    assert_solved()


@pytest.mark.parametrize("arguments", [SOLVE, "solve plant.py --states starts.csv"])
def test_a_name_that_the_terminal_lacks_is_escaped(arguments):
    Path("starts.csv").write_text("2\n")
    result = CliRunner(charset="latin-1").invoke(main, arguments.split())
    assert result.exit_code == 0
    assert "\\u529b" in result.stdout
    assert f"{COST:.8g}" in result.stdout


def test_one_failed_start_replaces_an_earlier_table():
    Path("out.csv").write_text("earlier")
    result = CliRunner().invoke(main, ["solve", "robot", "--x0=1e200,1e200,1e200", "--out=out.csv"])
    assert result.exit_code == 1
    assert ",nan,False," in Path("out.csv").read_text("utf-8")


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ("--out plant.py", "overwrite the file of PLANT"),
        ("--out a.csv --trajectory a.csv", "overwrite the file of --out"),
        ("--out a.csv --trajectory plant.py/b.csv", "Cannot write"),
    ],
)
def test_a_bad_destination_is_refused_before_any_work(options, cause):
    result = CliRunner().invoke(main, f"solve plant.py --x0 1 {options}".split())
    assert cause in result.stderr
    assert not result.stdout
    assert [path.name for path in Path().iterdir()] == ["plant.py"]


@pytest.mark.filterwarnings("always")
def test_each_warning_is_shown_once_on_standard_error():
    again = "import warnings\nfor _ in 1, 2: warnings.warn('Doubt.', oh.OptiholdWarning)\n"
    Path("plant.py").write_text(PLANT + again, "utf-8")
    Path("starts.csv").write_text("theta\nrad\n2\n")
    result = CliRunner().invoke(main, ["solve", "plant.py", "--states", "starts.csv"])
    assert result.stderr.count("Warning: Doubt.") == result.stderr.count("not converted") == 1
    assert "Warning" not in result.stdout


@pytest.mark.filterwarnings("always")
def test_a_weight_in_place_of_a_running_cost_is_warned_of():
    Path("plant.py").write_text(
        PLANT.replace("Q=1, R=1", "running_cost=x**2 + x**4 + u**2"), "utf-8"
    )
    for option in ("--Q=1", "--R=1"):
        result = CliRunner().invoke(main, ["solve", "plant.py", "--x0=2", option])
        (warning,) = (line for line in result.stderr.splitlines() if line.startswith("Warning"))
        assert "quadratic" in warning
        assert f"{COST:.8g}" in result.stdout

"""The command under signals, limits of memory, and other systems' terminals."""

import signal
import subprocess
import sys
from pathlib import Path

import psutil
import pytest
from typer.testing import CliRunner

from mace.cli import app

POSIX = pytest.mark.skipif(sys.platform == "win32", reason="Windows has no such signals")
STUCK = """
import time
import mace.cli, {module}

def stuck(*arguments, **options):
    print("stuck", flush=True)
    {wait}

{module}.{name} = stuck
mace.cli.main()
"""
IN_C, IN_PYTHON = "sum(range(10**15))", "time.sleep(99)"  # the first looks for no signal


def stopped(number, command, **stuck):
    """The exit status, what it printed, and the processes that it had started."""
    program = [sys.executable, "-c", STUCK.format(**stuck), *command.split()]
    with subprocess.Popen(
        program, stdout=-1, stderr=-1, text=True, preexec_fn=as_in_a_terminal
    ) as process:
        try:
            assert process.stdout.readline() == "stuck\n"
            children = psutil.Process(process.pid).children(recursive=True)
            process.send_signal(number)
            errors = process.communicate(timeout=60)[1]
        finally:
            process.kill()
    return process.returncode, errors, children


def as_in_a_terminal():
    signal.signal(signal.SIGINT, signal.SIG_DFL)  # a background job inherits it as ignored


@POSIX
def test_ctrl_c_ends_compiled_work(example):
    stuck = {"module": "mace.runs.pedigree", "name": "inbreeding", "wait": IN_C}
    status, errors, _ = stopped(signal.SIGINT, "pedigree pedigree.csv --out out", **stuck)
    assert status == -signal.SIGINT and "Traceback" not in errors and not Path("out").exists()


@POSIX
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_during_writing_leaves_nothing(example, number):
    before = set(example.iterdir())
    stuck = {"module": "mace.files.output", "name": "move_into_place", "wait": IN_PYTHON}
    status, errors, _ = stopped(number, "pedigree pedigree.csv --out out", **stuck)
    assert status == 128 + number and "Traceback" not in errors
    assert set(example.iterdir()) == before


@POSIX
def test_sigterm_ends_a_batchs_processes(example):
    stuck = {"module": "mace.runs.batch", "name": "wait", "wait": IN_PYTHON}
    status, errors, children = stopped(signal.SIGTERM, "batch batch.toml --out out", **stuck)
    assert status == 128 + signal.SIGTERM and "Traceback" not in errors and children
    alive = psutil.wait_procs(children, timeout=0.5)[1]
    assert [each for each in alive if each.status() != psutil.STATUS_ZOMBIE] == []


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux keeps to these limits")
@pytest.mark.parametrize("limit", ["-v 700000", "-d 200000"])
def test_too_low_a_ulimit_is_refused(example, limit):
    command = f"ulimit {limit}; '{sys.executable}' -m mace pedigree pedigree.csv"
    result = subprocess.run(command, shell=True, capture_output=True, text=True, timeout=60)
    assert result.returncode == 1 and result.stderr.startswith(f"error: `ulimit {limit[:2]}`")


def test_a_code_page_that_lacks_a_letter(example):
    for file in map(Path, ("milk.csv", "model.toml")):
        file.write_text(file.read_text().replace("lactation", "Łódź"), "utf-8")
    result = CliRunner(charset="cp1252").invoke(app, ["blup", "model.toml", "--out", "Łódź"])
    assert result.exit_code == 0 and result.stdout.count("\\u0141ód\\u017a") == 3

"""A command that is stopped leaves no worker behind."""

import signal
import subprocess
import sys

import psutil
import pytest

from tankwise.examples import example_path
from tests.support.system import wait_until

# A shell's background job inherits an ignored Ctrl-C.
WITH_CTRL_C = "from signal import *; signal(SIGINT, default_int_handler); from tankwise.cli import main; exit(main())"


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_the_second_search_ends_with_the_command(stop):
    plan = [sys.executable, "-c", WITH_CTRL_C, "plan", example_path("eight-tanks/tariff.toml"), "--effort", "500"]
    with psutil.Popen(plan, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as command:
        workers = []
        try:
            workers += wait_until(command.children, "the second search")
            command.send_signal(stop)
            said = command.communicate(timeout=60)[1]  # it returns once no process holds the pipe
        finally:
            for process in filter(psutil.Process.is_running, (command, *workers)):
                process.kill()
    assert command.returncode != 0 and "Traceback" not in said

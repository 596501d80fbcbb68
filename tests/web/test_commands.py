import io
import socket
import subprocess
import sys

import httpx
import psutil
import pytest

from agent.runtime.clock import FastClock
from planner.store.database import Database
from planner.web.auth import attempts
from tankwise.cli import main
from tankwise.examples import example_path
from tests.service.support import NOON
from tests.support.receiver import Receiver
from tests.support.system import free_port, wait_until
from tests.web.support import PASSWORD


@pytest.fixture
def user(tmp_path, monkeypatch, capsys):
    def run(*words, typed=PASSWORD):
        monkeypatch.setattr("sys.stdin", io.StringIO(f"{typed}\r\n"))
        return main(["user", *words, "--data", str(tmp_path)]), "".join(capsys.readouterr()).strip()

    return run


def test_people_roles_and_tokens_are_managed_from_the_command_line(user, tmp_path):
    assert user("add", "Asha", "operator", "--scheme", "east", "--scheme", "west")[0] == 0
    user("role", "asha", "none", "--scheme", "east")
    user("role", "asha", "viewer", "--all-schemes")
    token = user("token", "asha", "phone")[1]
    assert user("list") == (0, "asha: viewer of every scheme, operator of west; tokens: phone")
    assert token.startswith("tw_") and token.encode() not in (tmp_path / "tankwise.db").read_bytes()
    user("password", "asha", typed="a new long phrase")
    database = Database.open(tmp_path / "tankwise.db")
    assert [attempts.is_right(database, "asha", one, "") for one in (PASSWORD, "a new long phrase")] == [False, True]
    user("revoke", "asha", "phone")
    assert "tokens" not in user("list")[1]
    user("remove", "asha")
    assert user("list")[1].startswith("There is nobody yet")


def test_mistakes_are_explained_and_leave_nothing_half_done(user):
    user("add", "asha", "admin", "--all-schemes")
    for words, typed, cause in [
        (["add", "ravi", "admin", "--all-schemes"], "short", "too short"),
        (["add", "ravi", "admin", "--scheme", " "], PASSWORD, "it is empty"),
        (["add", "ASHA", "viewer", "--all-schemes"], PASSWORD, "is taken"),
        (["token", "ravi", "phone"], "", "nobody is called"),
        (["revoke", "asha", "phone"], "", "has no token"),
    ]:
        code, said = user(*words, typed=typed)
        assert (code, cause in said) == (2, True)
    assert user("list")[1] == "asha: admin of every scheme"


def test_a_port_that_is_taken_is_explained(tmp_path, capsys):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        words = ["serve", str(example_path("lab-five/scheme.toml")), "--data", str(tmp_path)]
        assert main([*words, "--broker", f"mqtt://127.0.0.1:{free_port()}", "--port", str(taken.getsockname()[1])]) == 2
    assert "Address already in use" in capsys.readouterr().err


def test_serve_has_the_page_on_loopback_alone_and_sends_its_alarms(user, tmp_path, mosquitto, monkeypatch):
    scheme = tmp_path / "scheme.toml"
    scheme.write_text('name = "far"\n[[tanks]]\nid = "A"\ncapacity_m3 = 9\ndaily_demand_m3 = 9\n')
    user("add", "robot", "viewer", "--all-schemes", "--no-password")
    headers = {"authorization": f"Bearer {user('token', 'robot', 'test')[1]}"}
    for name, value in FastClock(NOON, 1000).environment().items():
        monkeypatch.setenv(name, value)
    command = [sys.executable, "-m", "tankwise", "serve", scheme, "--data", tmp_path]
    command += ["--broker", f"mqtt://127.0.0.1:{mosquitto.port}"]
    with Receiver() as receiver:
        settings = f'[web]\nport = 0\nurl = "https://water.example.org/"\n[[notify]]\nurl = "{receiver.url}"\n'
        (tmp_path / "service.toml").write_text(settings)
        with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as service:
            try:
                client = httpx.Client(base_url=service.stdout.readline().split()[-1], timeout=60, trust_env=False)
                wait_until(lambda: client.head("/healthz").status_code == 200, "the service to be healthy")
                listening = [one for one in psutil.Process(service.pid).net_connections() if one.status == "LISTEN"]
                assert [one.laddr.ip for one in listening] == ["127.0.0.1"]
                proxied = client.get("/login", headers={"x-forwarded-proto": "https"})
                assert "Secure" in proxied.headers["set-cookie"]
                (message,) = wait_until(lambda: receiver.messages, "an alarm")
                assert message["title"] == "Warning, far: Node A has never been heard"
                assert message["message"].endswith("https://water.example.org/schemes/far")
                assert len(client.get("/api/v1/schemes/far/alarms", headers=headers).json()["alarms"]) == 1
            finally:
                service.terminate()
    assert service.returncode == 0

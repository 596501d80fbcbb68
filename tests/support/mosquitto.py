"""A real Mosquitto on loopback that a test can kill and restart."""

import os
import subprocess

from tests.support.system import free_port, is_listening, require, wait_until


class Mosquitto:
    def __init__(self, folder, settings="allow_anonymous true"):
        self.program, self.port, self.process = require("mosquitto"), free_port(), None
        folder.mkdir(parents=True, exist_ok=True)
        self.config, self.log = folder / "mosquitto.conf", folder / "mosquitto.log"
        user = "user root" if os.geteuid() == 0 else ""
        self.config.write_text(f"{user}\nlistener {self.port} 127.0.0.1\n{settings}\n")

    def start(self):
        with self.log.open("ab") as log:
            self.process = subprocess.Popen([self.program, "-c", self.config], stdout=log, stderr=log)
        wait_until(lambda: is_listening(self.port) or self.process.poll() is not None, "Mosquitto to listen")
        assert self.process.poll() is None, self.log.read_text()

    def kill(self):
        self.process.kill()
        self.process.wait()

    def __enter__(self):
        self.start()
        return self

    def __exit__(self, *_):
        self.kill()

"""A folder of one-tank schemes and a data folder."""

from planner.service.installation import Installation
from tests.service.test_serve import write_scheme
from userfiles.toml import toml_string


def write_settings(data, address, more=""):
    data.mkdir(parents=True, exist_ok=True)
    (data / "service.toml").write_text(f"database = {toml_string(address)}\n{more}")
    return data


class Folder:
    def __init__(self, root, address, names=("one", "two")):
        self.path, self.opened = root / "schemes", []
        self.data = write_settings(root / "data", address, "[planning]\neffort = 0.002\ndebounce_s = 0\nresend_s = 1\n")
        self.files = {name: write_scheme(self.path / name, name) for name in names}

    def serve(self, paths=None):
        self.opened.append(Installation([self.path] if paths is None else paths, self.data, is_serving=True))
        return self.opened[-1]

    def edit(self, name, old, new):
        self.files[name].write_text(self.files[name].read_text().replace(old, new))

    def close(self):
        for installation in self.opened:
            installation.engine.database.close()

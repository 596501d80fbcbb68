"""Where the example schemes are."""

from pathlib import Path


def example_path(name: str) -> Path:
    """A file or folder of `examples/`, in an installed wheel or in a checkout."""
    package = Path(__file__).parent
    shipped = package / "_examples"
    return (shipped if shipped.is_dir() else package.parent / "examples") / name

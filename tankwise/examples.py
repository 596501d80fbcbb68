"""The example schemes."""

from pathlib import Path

from userfiles.errors import InputError
from userfiles.output import write_output


def example_path(name: str) -> Path:
    """A file or folder of `examples/`, in an installed wheel or in a checkout."""
    package = Path(__file__).parent
    shipped = package / "_examples"
    return (shipped if shipped.is_dir() else package.parent / "examples") / name


def copy_examples(folder: Path) -> None:
    if folder.exists():
        raise InputError(folder, "it already exists", "Use the examples in it, or run this in another folder.")
    source = example_path("")
    for file in filter(Path.is_file, sorted(source.rglob("*"))):
        write_output(folder / file.relative_to(source), file.read_bytes())

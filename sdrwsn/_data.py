"""Files that ship with the package."""

from pathlib import Path

DATA_FOLDERS = ("flowgraphs", "hardware/profiles")
_PACKAGE = Path(__file__).parent


def data_folder(path_in_checkout: str) -> Path:
    """A wheel holds the folder inside the package; a checkout, where readers will find it."""
    installed = _PACKAGE / Path(path_in_checkout).name
    return installed if installed.is_dir() else _PACKAGE.parent / path_in_checkout

"""For an editable install: git-ignored links that lay the clone out as the wheel is laid out.

Python, mypy, import-linter and editors then all find `leanbeat.train` in `train/`, and other
projects see only the name `leanbeat`.
"""

from pathlib import Path
from typing import Any

from hatchling.builders.hooks.plugin.interface import BuildHookInterface


class EditableLinks(BuildHookInterface):
    def initialize(self, version: str, build_data: dict[str, Any]) -> None:
        if version != "editable":
            return
        links = self.build_config.target_config["sources"] | {"leanbeat": ".editable/leanbeat"}
        for folder, place in links.items():
            link = Path(self.root, place)
            link.parent.mkdir(exist_ok=True)
            link.unlink(missing_ok=True)
            link.symlink_to(Path("..", folder), target_is_directory=True)

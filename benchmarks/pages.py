"""Rewriting the marked blocks of a Markdown page."""

from dataclasses import dataclass
from pathlib import Path


class MarkerError(Exception):
    """A page does not say where a block goes."""


@dataclass(frozen=True)
class Block:
    """What lies between the lines ``<!-- bench:NAME -->`` and ``<!-- /bench:NAME -->`` of a page."""

    page: Path
    name: str

    def check(self) -> None:
        """Raise `MarkerError` if the block could not be rewritten."""
        self._surroundings()

    def rewrite(self, text: str) -> None:
        before, after = self._surroundings()
        self.page.write_text(f"{before}\n\n{text}\n\n{after}", encoding="utf-8")

    def _surroundings(self) -> tuple[str, str]:
        """The page to the end of the opening marker, and from the start of the closing one."""
        text = self.page.read_text(encoding="utf-8")
        opening, closing = f"<!-- bench:{self.name} -->", f"<!-- /bench:{self.name} -->"
        if text.count(opening) != 1 or text.count(closing) != 1 or text.index(closing) < text.index(opening):
            raise MarkerError(f"{self.page} must have {opening} and then {closing}, once each.")
        return text[: text.index(opening) + len(opening)], text[text.index(closing) :]

"""The manual's Markdown pages, which ship with the package, and the window that shows them."""

import re
from dataclasses import dataclass
from functools import cache
from itertools import pairwise
from pathlib import Path
from typing import Any, override

from markdown_it import MarkdownIt
from PySide6.QtCore import Qt, QUrl
from PySide6.QtGui import QDesktopServices, QKeyEvent, QKeySequence, QShortcut, QTextDocument
from PySide6.QtWidgets import (
    QLineEdit,
    QListWidget,
    QListWidgetItem,
    QPushButton,
    QTextBrowser,
    QWidget,
)

from fetalview.core.paths import get_resource_path
from fetalview.ui.widgets import theme
from fetalview.ui.widgets.dialog import Dialog
from fetalview.ui.widgets.layouts import hbox, vbox

MANUAL_DIRECTORY = get_resource_path().parent / "docs"
_TOPIC_ROLE = Qt.ItemDataRole.UserRole


@dataclass(frozen=True)
class ManualSection:
    """A heading and its text. `topic` is `page.md#anchor`; `text` is case-folded for search."""

    topic: str
    title: str
    text: str


@dataclass(frozen=True)
class ManualPage:
    html: str
    sections: tuple[ManualSection, ...]
    links: tuple[str, ...]


@cache
def load_page(path: Path) -> ManualPage:
    """Parse the Markdown file `path`. Headings get the anchors that GitHub gives them."""
    parser = MarkdownIt("commonmark").enable("table")
    source = path.read_text(encoding="utf-8")
    tokens, lines = parser.parse(source), source.casefold().splitlines()
    headings: list[tuple[int, str, str]] = []
    for token, inline in pairwise(tokens):
        if token.type == "heading_open" and token.map:
            title = "".join(child.content for child in inline.children or ())
            anchor = re.sub(r"[^\w\- ]", "", title.lower()).replace(" ", "-")
            token.attrSet("id", anchor)
            headings.append((token.map[0], f"{path.name}#{anchor}", title))
    stop_lines = [line for line, _, _ in headings[1:]] + [len(lines)]
    sections = tuple(
        ManualSection(topic, title, " ".join(lines[start_line:stop_line]))
        for (start_line, topic, title), stop_line in zip(headings, stop_lines, strict=True)
    )
    links = tuple(
        str(child.attrGet("href") or child.attrGet("src"))
        for token in tokens
        for child in token.children or ()
        if child.type in ("link_open", "image")
    )
    return ManualPage(parser.renderer.render(tokens, parser.options, {}), sections, links)


def list_pages() -> list[ManualPage]:
    """Return the index, then the pages in the order in which it links to them."""
    links = load_page(MANUAL_DIRECTORY / "index.md").links
    names = dict.fromkeys(["index.md", *(link.partition("#")[0] for link in links)])
    return [load_page(MANUAL_DIRECTORY / name) for name in names if name.endswith(".md")]


def search_manual(query: str) -> list[tuple[str, str]]:
    """Return (topic, display name) of each section that contains every word of `query`.

    Matches in a heading come first, then the sections with the most occurrences.
    """
    words, matches = query.casefold().split(), []
    for page in list_pages():
        for section in page.sections:
            if all(word in section.text for word in words):
                title_count = sum(word in section.title.casefold() for word in words)
                rank = (-title_count, -min(map(section.text.count, words)))
                name = " › ".join(dict.fromkeys((page.sections[0].title, section.title)))
                matches.append((rank, section.topic, name))
    return [(topic, name) for _, topic, name in sorted(matches, key=lambda match: match[0])]


class _PageBrowser(QTextBrowser):
    def __init__(self) -> None:
        super().__init__(openLinks=False)
        self.document().setDocumentMargin(16)
        self.anchorClicked.connect(self.open_url)

    def open_url(self, url: QUrl) -> None:
        """Show a page of the manual here, and an image or a web page in the user's own program."""
        url = self.source().resolved(url)
        if url.isLocalFile() and url.path().endswith(".md"):
            self.setSource(url, QTextDocument.ResourceType.HtmlResource)
        else:
            QDesktopServices.openUrl(url)

    @override
    def loadResource(self, resource_type: int, url: QUrl | str) -> Any:
        path = Path(QUrl(url).toLocalFile())
        if path.suffix != ".md":
            return super().loadResource(resource_type, url)
        colours = theme.get_theme()
        return (
            "<style>table { border-collapse: collapse; margin: 8px 0 } img { max-width: 100% }"
            f"td, th {{ border: 1px solid {colours.border}; padding: 4px; text-align: left }}"
            f"th, pre {{ background-color: {colours.panel} }} pre {{ white-space: pre-wrap }}"
            f"a {{ color: {colours.accent} }}</style>{load_page(path).html}"
        )


class ManualWindow(Dialog):
    """Non-modal viewer: the contents or the search results on the left, the page on the right."""

    def __init__(self, parent: QWidget) -> None:
        super().__init__(parent)
        self.setWindowTitle("fetalview manual")
        self.resize(1120, 720)
        self.browser = _PageBrowser()
        self.search_box = QLineEdit(placeholderText="Search the manual", clearButtonEnabled=True)
        self.topic_list = QListWidget()
        self.topic_list.setWordWrap(True)
        self.topic_list.setHorizontalScrollBarPolicy(Qt.ScrollBarPolicy.ScrollBarAlwaysOff)
        self.back_button = QPushButton("Back", autoDefault=False)
        self.back_button.setEnabled(False)
        sidebar = vbox(hbox(self.back_button, self.search_box), self.topic_list)
        hbox((sidebar, 1), (self.browser, 3), parent=self)
        self.search_box.textChanged.connect(self._populate_topics)
        self.search_box.returnPressed.connect(self._show_next_result)
        self.topic_list.currentItemChanged.connect(self._show_item)
        self.topic_list.itemClicked.connect(self._show_item)
        self.back_button.clicked.connect(self.browser.backward)
        self.browser.backwardAvailable.connect(self.back_button.setEnabled)
        theme.get_theme_state().changed.connect(self.browser.reload)
        QShortcut(QKeySequence.StandardKey.Find, self).activated.connect(self.search_box.setFocus)
        self._populate_topics("")
        self.search_box.setFocus()

    def show_topic(self, topic: str) -> None:
        """Show `topic`, which is `page.md` or `page.md#anchor`."""
        name, _, anchor = topic.partition("#")
        url = QUrl.fromLocalFile(MANUAL_DIRECTORY / name)
        if anchor:
            url.setFragment(anchor)
        self.browser.open_url(url)

    def _populate_topics(self, query: str) -> None:
        if query.strip():
            entries = search_manual(query)
        else:
            entries = [(page.sections[0].topic, page.sections[0].title) for page in list_pages()]
        self.topic_list.clear()
        for topic, name in entries or [("", "No matches")]:
            QListWidgetItem(name, self.topic_list).setData(_TOPIC_ROLE, topic)

    def _show_next_result(self) -> None:
        self.topic_list.setCurrentRow((self.topic_list.currentRow() + 1) % self.topic_list.count())

    def _show_item(self, item: QListWidgetItem | None) -> None:
        """Show the topic of `item`, with the first search word after its heading selected."""
        if item is None or not (topic := item.data(_TOPIC_ROLE)):
            return
        self.show_topic(topic)
        if words := self.search_box.text().split():
            self.browser.setTextCursor(
                self.browser.cursorForPosition(self.browser.rect().topLeft())
            )
            self.browser.find(words[0])

    @override
    def keyPressEvent(self, event: QKeyEvent) -> None:
        """Accept every key, so that none reaches the main window's editing shortcuts."""
        super().keyPressEvent(event)
        event.accept()

"""Sphinx configuration of the manual: `python packaging/dev.py docs`."""

import re

project = "fetalview"
language = "en_GB"
extensions = ["myst_parser"]
myst_heading_anchors = 4
smartquotes = False  # It would turn the two hyphens of a flag into a dash.
html_theme = "furo"
html_title = "fetalview manual"
html_show_copyright = html_show_sourcelink = html_copy_source = False


def append_navigation(app, document_name, source):
    """Derive the sidebar from index.md's sections and links, so that it stays plain Markdown."""
    if document_name != "index":
        return
    for section in source[0].split("\n## ")[1:]:
        if pages := "\n".join(re.findall(r"\]\(([\w-]+)\.md\)", section)):
            caption = section.splitlines()[0]
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{pages}\n```\n"


def setup(app):
    app.connect("source-read", append_navigation)

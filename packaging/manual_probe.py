"""Open every page of the manual from the Help menu, and print what loaded.

check_install.py executes this file inside an installed or frozen fetalview.
"""

import os
import re

from PySide6.QtCore import QUrl
from PySide6.QtGui import QImage, QTextDocument

from fetalview.ui.app.application import make_application
from fetalview.ui.app.manual import ManualWindow
from fetalview.ui.app.window import MainWindow


def identity(signals):
    """`fetalview steps` requires one step in the file."""
    return signals


os.environ["QT_QPA_PLATFORM"] = "offscreen"
make_application()
_window = MainWindow()
_window.action_table.trigger("help.manual")
_manual = _window.findChild(ManualWindow)
_page_count, _images = 0, set()
for _row in range(_manual.topic_list.count()):
    _manual.topic_list.setCurrentRow(_row)
    _page_count += _manual.browser.toPlainText().startswith(_manual.topic_list.item(_row).text())
    for _name in re.findall(r'<img src="(.*?)"', _manual.browser.toHtml()):
        _data = _manual.browser.loadResource(QTextDocument.ImageResource.value, QUrl(_name))
        if _data and not QImage.fromData(_data).isNull():
            _images.add(_name)
_manual.search_box.setText("deceleration")
_search_status = "works" if _manual.topic_list.count() > 1 else "fails"
print(f"manual: {_page_count} pages, {len(_images)} images, search {_search_status}")
_window.close()

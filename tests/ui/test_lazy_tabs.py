from PySide6.QtWidgets import QLabel

from fetalview.ui.widgets import result_tabs


def test_a_tab_is_not_built_while_another_thread_imports(qtbot, monkeypatch):
    is_importing, polls_left_at_build = [False, True, True], []
    monkeypatch.setattr(result_tabs, "is_import_in_progress", is_importing.pop)
    qtbot.addWidget(tabs := result_tabs.ResultTabs())
    tabs.add_lazy_tab(
        "Heart rate", lambda: polls_left_at_build.append(len(is_importing)) or QLabel()
    )
    tabs.set_titles(["Heart rate"])
    tabs.show()
    qtbot.waitUntil(lambda: not tabs.has_pending_tab)
    assert polls_left_at_build == [0]

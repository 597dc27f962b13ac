"""`fetalview.view`."""

from typing import Any

from fetalview.api.chain import ChainArgument, unwrap_chain
from fetalview.api.reading import open_annotated


def view(
    source: Any,
    chain: ChainArgument | None = None,
    *,
    block: bool | None = None,
    **read_options: Any,
) -> None:
    """Open `source`, which is anything that `read` accepts, in the window.

    By default the call blocks in a script, but not in IPython or Jupyter. `block` overrides this.
    """
    from fetalview.ui.app.display import require_display

    annotated = open_annotated(source, read_options)
    require_display()
    from fetalview.ui.app.launch import open_window

    open_window(annotated, None if chain is None else unwrap_chain(chain), block=block)

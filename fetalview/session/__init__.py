"""Qt-free state of one user's session on one recording. Widgets only display it."""

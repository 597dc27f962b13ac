"""Start-up, the main window, the view of one recording, and its workspaces."""

"""Text tables and spreadsheets that contain signals or marks."""

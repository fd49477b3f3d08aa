"""`Fit`, its draws and its file."""

"""Files that a library must open. Each module is imported only for a file that needs it."""

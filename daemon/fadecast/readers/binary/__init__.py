"""Files that a library must open, each module imported only when needed, and the download of the Severson batches."""

"""What a person asks of a lab: import, edit, retrain and read. The commands and the web pages call these."""

"""The pipeline that joins storage, features and model, and the daemon that runs it."""

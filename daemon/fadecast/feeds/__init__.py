"""Sending files to the broker: following a folder, and replay."""

"""The daemon's processes and threads, and the commands that watch them."""

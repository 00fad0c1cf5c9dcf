"""The command line. Heavy modules are imported inside each command, so that --help stays quick."""

"""The command line, files, and the report: the only code that prints results or touches files."""

"""What each subcommand does, given its parsed arguments."""

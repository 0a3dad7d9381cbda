"""The records that the stages hand to one another. They do no fitting."""

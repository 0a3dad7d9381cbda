"""What changes when the unit is a subject with several rows: the E-step, and the information."""

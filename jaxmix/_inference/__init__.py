"""Information, resampling, rates, tests and selection: functions of a Fit."""

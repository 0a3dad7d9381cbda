"""Checks and standardises input once, draws starts, gathers the maxima and builds the Fit."""

"""Estimates of something other than the mean, such as a unit's variance."""

"""The stage in front of a fit, which turns events, assignments and attributes into its sums, on either engine."""

"""Reruns the paper's simulation studies, and redraws its figures."""

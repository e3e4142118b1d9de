"""The overall lift, which needs no model: its interval, its parts, its guardrails and its course over time."""

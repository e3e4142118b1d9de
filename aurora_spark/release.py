"""The number of this release. A test holds pyproject.toml and the changelog to it."""

RELEASE = "0.12.0"

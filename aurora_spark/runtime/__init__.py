"""What the package needs of the Python that it runs in: its libraries and its address space."""

"""The flags that several commands share, and the config file that can stand in for them."""

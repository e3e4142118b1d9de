"""The paper's comparators, which hold nothing out."""

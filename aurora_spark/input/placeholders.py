"""The words that exports write in place of a key: for a null, and for a total."""

# How databases, pandas and R write a null. Case counts, since an arm may well be called "none".
NULL_TEXTS = ("\\N", "NULL", "null", "(null)", "NaN", "nan", "<NA>", "#N/A", "N/A", "NA")
# These too are no user's id.
NO_USER_TEXTS = (*NULL_TEXTS, "None", "undefined", "(not set)")
# "NA" is also a country's code and a region's, so it raises no doubt about a unit or a group.
NULL_KEY_TEXTS = tuple(text for text in NULL_TEXTS if text != "NA")
# The word alone, or with a remark as in "Total: account". A name such as "total-redesign" does not match.
TOTAL = r"(?i)^((grand |sub-?)?(totals?|totaal|totale)|gesamt|summe)(\s*[:(].*|\s+-\s.*)?$"

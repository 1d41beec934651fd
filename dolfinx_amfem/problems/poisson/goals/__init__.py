"""Numbers with guaranteed digits, from dual problems."""

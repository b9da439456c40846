"""CSV and other delimited text, as programs, people and spreadsheets save it."""

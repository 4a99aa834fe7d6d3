"""From a table to a panel: guesses fill in a record, and reading follows it."""

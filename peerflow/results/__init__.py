"""What every result has: labelled variables, notes, and the record of the call that made it."""

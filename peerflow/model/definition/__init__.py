"""A model as its user writes it: keys, entries and labelled values, each checked."""

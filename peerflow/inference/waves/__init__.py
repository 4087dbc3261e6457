"""Learning from waves of a survey, which says what each person on a network was doing at a few times."""

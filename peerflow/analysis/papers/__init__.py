"""Each paper's tables and figures, computed afresh beside what was published."""

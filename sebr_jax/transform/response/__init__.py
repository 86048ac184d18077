"""From the rows as given to the ranks of y, its ties and its censoring."""

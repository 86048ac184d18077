"""The two algorithms, and the driver that runs one of them on a data set and a model."""

"""The screen: its error rates, its agreement with `sblm`, and its speed."""

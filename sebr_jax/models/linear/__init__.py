"""The linear model under Zellner's g-prior."""

"""Linear quantile regression with an asymmetric Laplace working likelihood."""

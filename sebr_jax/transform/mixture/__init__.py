"""F_Z, the mixture of the rows' latent laws, and the estimate of g that its inverse gives."""

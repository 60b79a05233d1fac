"""S(q), and the weights of neutrons and X-rays."""

"""A supernodal multifrontal factorization with static pivots."""

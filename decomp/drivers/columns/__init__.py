"""What the two methods that generate columns share: the pricing of the blocks, and the pool of their answers."""

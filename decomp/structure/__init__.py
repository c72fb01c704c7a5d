"""Labels, the block tree, and what can be derived from them."""

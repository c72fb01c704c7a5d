"""CPLEX LP files: from words to tokens, from tokens to sections, and from their statements to a problem."""

"""The blocks' QPs, set up once and re-solved in every round of a driver."""

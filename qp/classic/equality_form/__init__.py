"""What `carpenter-shanno`, `goldfarb-liu`, `dual-ascent` and `cvxopt` share: equality rows over a box of bounds."""

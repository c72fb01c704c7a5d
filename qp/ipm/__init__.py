"""The primal-dual interior-point loop and its parts."""

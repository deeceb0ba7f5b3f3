"""Local and global stability, and checks over the feasible region."""

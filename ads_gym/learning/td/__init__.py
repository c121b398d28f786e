"""`td`, which learns each client's price by temporal differences."""

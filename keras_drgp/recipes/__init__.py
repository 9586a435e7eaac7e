"""Which members to try, and how to judge, mix and calibrate them."""

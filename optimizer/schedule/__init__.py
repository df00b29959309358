"""The day-ahead pump schedule of a network with tanks."""

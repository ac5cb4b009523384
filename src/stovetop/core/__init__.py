"""The slot table and every pool decision. No I/O: time is passed in, and effects come out."""

"""What a row's payload holds, and how it is written and read."""

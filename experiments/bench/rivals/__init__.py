"""What a user might write instead of calling lsketch. Only the benchmark uses these."""

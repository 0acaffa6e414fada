"""Example data and generators. `lsketch.io` exports them."""
